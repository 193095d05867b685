//! The usual shape of a cluster: one switch, a client, a front-end and some back-ends.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use handoff_cluster::config::{Config, XdpMode};
use handoff_cluster::key::Key;
use toml::{Table, Value, toml};

use crate::cluster::Cluster;
use crate::{Error, Network, Result, Site, nginx};

const FRONTEND: u8 = 1;
const FIRST_BACKEND: u8 = 11;
const VIP: u8 = 100;
const CLIENT: u8 = 200;

/// The address in the lab's subnet that ends in `host`.
pub(crate) fn address(host: u8) -> IpAddr {
    Ipv4Addr::new(10, 77, 0, host).into()
}

/// What a [`Cluster`] is to be like.
#[derive(Clone, Debug)]
#[must_use]
pub struct Recipe {
    binary: PathBuf,
    backends: u8,
    xdp: XdpMode,
    sizes: Vec<u64>,
    nginx: Option<String>,
    overrides: Vec<(String, Value)>,
}

impl Recipe {
    /// As many as have an address below the VIP.
    pub const MAX_BACKENDS: u8 = VIP - FIRST_BACKEND;

    pub(crate) fn new(binary: PathBuf) -> Self {
        let (xdp, sizes) = (XdpMode::Auto, vec![1024; 64]);
        Self { binary, backends: 4, xdp, sizes, nginx: None, overrides: Vec::new() }
    }

    /// How many back-ends there are. The default is 4.
    pub fn backends(self, backends: u8) -> Self {
        Self { backends, ..self }
    }

    /// How the forwarder attaches. Native XDP on virtual links needs ethtool.
    pub fn xdp(self, xdp: XdpMode) -> Self {
        Self { xdp, ..self }
    }

    /// The sizes of the site's pages. The default is 64 pages of 1 KiB.
    pub fn pages(self, sizes: impl IntoIterator<Item = u64>) -> Self {
        Self { sizes: sizes.into_iter().collect(), ..self }
    }

    /// Serves the site through an nginx on each back-end, instead of from `root`.
    ///
    /// It listens on port 8080, names its host in `X-Backend`, and has these `directives` in its
    /// `server` block.
    pub fn nginx(self, directives: &str) -> Self {
        Self { nginx: Some(directives.into()), ..self }
    }

    /// Sets a key of the configuration, such as `limits.head_timeout` or `backend.0.weight`.
    pub fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.overrides.push((key.into(), value.into()));
        self
    }

    /// Builds the cluster and starts its daemons.
    pub fn start(self) -> Result<Cluster> {
        let mut cluster = self.build()?;
        cluster.start_all()?;
        Ok(cluster)
    }

    /// Builds the hosts, files and upstream servers, and starts no daemon.
    ///
    /// The hosts get their own addresses and nothing else: the rest is the daemons' job.
    pub fn build(self) -> Result<Cluster> {
        if !(1..=Self::MAX_BACKENDS).contains(&self.backends) {
            return Err(Error::Failed(format!("a lab has 1 to {} back-ends", Self::MAX_BACKENDS)));
        }
        let network = Network::new()?;
        let config_file = network.write("cluster.toml", self.configuration()?)?;
        let config = Config::load(&config_file)?;
        let key = Key::generate()?;
        key.save(&config.service.key_file)?;
        let site = Site::generate(network.folder().join("www"), &self.sizes)?;

        let switch = network.switch("switch")?;
        let plug = |name: &str, address: IpAddr| {
            let host = network.host(name)?;
            switch.plug(&host, "eth0", &[(address, 24)]).map(|()| host)
        };
        let client = plug("client", address(CLIENT))?;
        let mut hosts = BTreeMap::new();
        for frontend in &config.frontends {
            hosts.insert(frontend.address, plug(&frontend.name, frontend.address)?);
            if frontend.xdp == XdpMode::Native {
                // A veth delivers XDP_TX frames only to a peer that runs a program, and such
                // frames lose the mark that says their checksum is still to be filled in.
                let pass = || handoff_user::xdp::attach_pass(&frontend.name);
                switch.host().enter(pass)?.map_err(|error| Error::Failed(error.to_string()))?;
                client.run("ethtool", &["--offload", "eth0", "tx", "off"])?;
            }
        }
        let mut servers = BTreeMap::new();
        for backend in &config.backends {
            let host = plug(&backend.name, backend.address)?;
            if let Some(extra) = &self.nginx {
                servers.insert(backend.name.clone(), nginx::start(&network, &host, &site, extra)?);
            }
            hosts.insert(backend.address, host);
        }
        Ok(Cluster {
            daemons: BTreeMap::new(),
            servers,
            binary: self.binary,
            config_file,
            config,
            key,
            site,
            client,
            hosts,
            switch,
            network,
        })
    }

    fn configuration(&self) -> Result<String> {
        let text = |host: u8| address(host).to_string();
        let backend = |index: u8| {
            let name = format!("b{}", index + 1);
            toml! { name = name address = (text(FIRST_BACKEND + index)) }
        };
        let backends: Vec<Table> = (0..self.backends).map(backend).collect();
        let serve = match self.nginx {
            Some(_) => toml! { upstream = (format!("127.0.0.1:{}", nginx::PORT)) },
            None => toml! { root = "www" },
        };
        let xdp = match self.xdp {
            XdpMode::Auto => "auto",
            XdpMode::Native => "native",
            XdpMode::Generic => "generic",
        };
        let mut file = Value::Table(toml! {
            serve = serve
            backend = backends

            [service]
            vips = [(text(VIP))]
            port = 80
            mode = "l42"
            key_file = "cluster.key"

            [[frontend]]
            name = "fe1"
            address = (text(FRONTEND))
            xdp = xdp

            [[dispatcher]]
            name = "d1"
            address = (text(FRONTEND))
        });
        for (key, value) in &self.overrides {
            let place = key.split('.').try_fold(&mut file, |parent, step| match parent {
                Value::Table(table) => Some(table.entry(step).or_insert(Table::new().into())),
                list => list.get_mut(step.parse::<usize>().ok()?),
            });
            *place.ok_or_else(|| Error::Failed(format!("cannot set `{key}`")))? = value.clone();
        }
        toml::to_string(&file).map_err(|error| Error::Failed(error.to_string()))
    }
}
