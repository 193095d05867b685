//! `[serve]`: how a back-end answers.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::{Problem, Service, value};

/// The `[serve]` section.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Serve {
    /// Where replies come from.
    pub delivery: Delivery,
    /// The file names to try, in order, when a request names a folder.
    pub index: Vec<String>,
    /// How long the upstream server may take to accept a connection.
    pub connect_timeout: Duration,
    /// How long the upstream server may take to start its reply.
    pub reply_timeout: Duration,
}

/// Where a back-end's replies come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The files under this folder.
    Root(PathBuf),
    /// The HTTP server at this address.
    Upstream(SocketAddr),
    /// The server that listens at this address, and is given the client's own connection.
    Adopt(SocketAddr),
}

impl Delivery {
    /// The address of the server, if there is one.
    pub fn server(&self) -> Option<SocketAddr> {
        match self {
            Self::Root(_) => None,
            Self::Upstream(server) | Self::Adopt(server) => Some(*server),
        }
    }

    /// The address of the server, if it adopts connections.
    pub fn adopter(&self) -> Option<SocketAddr> {
        self.server().filter(|_| matches!(self, Self::Adopt(_)))
    }
}

/// The section as it is written.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [serve] section")]
pub(super) struct Section {
    root: Option<PathBuf>,
    #[serde(deserialize_with = "server")]
    upstream: Option<SocketAddr>,
    #[serde(deserialize_with = "server")]
    adopt: Option<SocketAddr>,
    index: Vec<String>,
    #[serde(deserialize_with = "value::duration")]
    connect_timeout: Duration,
    #[serde(deserialize_with = "value::duration")]
    reply_timeout: Duration,
}

impl Default for Section {
    fn default() -> Self {
        Self {
            root: None,
            upstream: None,
            adopt: None,
            index: vec!["index.html".into()],
            connect_timeout: Duration::from_secs(2),
            reply_timeout: Duration::from_secs(60),
        }
    }
}

fn server<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    let expected = "an IP address and a port, such as \"127.0.0.1:8080\" or \"[::1]:8080\"";
    let parse = |text: &str| {
        let address = match text.trim().strip_prefix("localhost:") {
            Some(port) => SocketAddr::from((Ipv4Addr::LOCALHOST, port.parse().ok()?)),
            None => text.trim().parse().ok()?,
        };
        (address.port() != 0).then_some(address)
    };
    value::parsed(deserializer, expected, parse).map(Some)
}

impl Section {
    pub(super) fn resolve(self, folder: &Path, service: &Service) -> Result<Serve, Problem> {
        let delivery = self.delivery(folder, service)?;
        let is_name = |name: &str| !matches!(name, "" | "." | "..") && !name.contains(['/', '\0']);
        if let Some(index) = self.index.iter().position(|name| !is_name(name)) {
            let problem = format!("the index {:?} is not a file name", self.index[index]);
            let mend = "write a name without a folder, such as \"index.html\"";
            return Err(Problem::new(format!("serve.index.{index}"), problem, mend));
        }
        let Self { index, connect_timeout, reply_timeout, .. } = self;
        Ok(Serve { delivery, index, connect_timeout, reply_timeout })
    }

    fn delivery(&self, folder: &Path, service: &Service) -> Result<Delivery, Problem> {
        let both = |first: &str, second: &str| {
            let problem = format!("[serve] has both `{first}` and `{second}`");
            Err(Problem::new(format!("serve.{second}"), problem, "keep exactly one of them"))
        };
        match (&self.root, self.upstream, self.adopt) {
            (Some(_), Some(_), _) => both("root", "upstream"),
            (Some(_), _, Some(_)) => both("root", "adopt"),
            (_, Some(_), Some(_)) => both("upstream", "adopt"),
            (None, None, None) => Err(Problem::new(
                "serve",
                "[serve] does not say where replies come from",
                "add `root = \"FOLDER\"`, or `upstream` or `adopt` with \"ADDRESS:PORT\"",
            )),
            (Some(root), None, None) if root.as_os_str().is_empty() => {
                Err(Problem::new("serve.root", "`root` is empty", "name the folder to serve"))
            }
            (Some(root), None, None) => Ok(Delivery::Root(folder.join(root))),
            (None, Some(server), None) | (None, None, Some(server))
                if service.vips.contains(&server.ip()) && server.port() == service.port =>
            {
                let key = if self.adopt.is_some() { "adopt" } else { "upstream" };
                let problem = format!("`{key}` names {server}, which is the service itself");
                Err(Problem::new(
                    format!("serve.{key}"),
                    problem,
                    "name the server on each back-end",
                ))
            }
            (None, Some(server), None) => Ok(Delivery::Upstream(server)),
            (None, None, Some(server)) => Ok(Delivery::Adopt(server)),
        }
    }
}
