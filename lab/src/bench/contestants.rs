//! Who is measured.

use std::iter::repeat_n;
use std::net::SocketAddr;

use handoff_cluster::config::Mode;

use super::{Settings, dnat, haproxy, nginx_proxy, wrk};
use crate::process::program;
use crate::recipe::address;
use crate::{Cluster, Error, Page, Process, Recipe, Result, nginx};

/// The site starts with this many pages of 1 KiB. The rest have 1 MB.
pub(super) const SMALL_PAGES: usize = 64;
const LARGE_PAGES: usize = 16;

/// Every contestant's name, in the order of the results.
pub const CONTESTANTS: [&str; 11] = [
    "nginx-direct",
    "nftables-dnat",
    "haproxy",
    "haproxy-1-thread",
    "nginx-proxy",
    "handoff-adopt",
    "handoff-root",
    "handoff-upstream",
    "handoff-adopt-l43",
    "handoff-root-l43",
    "handoff-upstream-l43",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// No balancer: what latency is added to.
    Direct,
    /// A balancer that reads no request.
    Layer4,
    /// What rates are compared with.
    Proxy,
    Handoff,
}

pub(super) struct Contestant<'a> {
    pub(super) name: &'static str,
    pub(super) kind: Kind,
    pub(super) cluster: &'a Cluster,
    pub(super) address: SocketAddr,
    pub(super) proxy: Option<&'a Process>,
}

impl<'a> Contestant<'a> {
    pub(super) fn handoff(name: &'static str, cluster: &'a Cluster) -> Self {
        Self { name, kind: Kind::Handoff, cluster, address: cluster.service(), proxy: None }
    }

    pub(super) fn url(&self, path: &str) -> String {
        let scheme = if self.cluster.config().tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address)
    }

    /// Checks every byte of `pages`. The certificate does not name the proxies' address.
    pub(super) fn check_with_curl(&self, pages: &[Page]) -> Result<()> {
        let urls: Vec<String> = pages.iter().map(|page| self.url(&page.path)).collect();
        let options = "--disable --silent --show-error --insecure --tlsv1.3 --max-time 60";
        let arguments: Vec<&str> =
            options.split(' ').chain(urls.iter().map(|url| &url[..])).collect();
        let bodies = self.cluster.client().run("curl", &arguments)?;
        let is_right = bodies == pages.iter().map(Page::body).collect::<Vec<_>>().concat();
        is_right.then_some(()).ok_or_else(|| Error::Failed("a body was wrong".into()))
    }

    /// Connections moved so far, for a contestant that moves them.
    pub(super) fn handoffs(&self) -> Result<Option<u64>> {
        if self.kind != Kind::Handoff {
            return Ok(None);
        }
        let backends = self.cluster.settled()?.backends;
        Ok(Some(backends.into_iter().filter_map(|node| Some(node.status?.handed_off)).sum()))
    }
}

/// Everything that runs during a benchmark.
pub(super) struct Field {
    rivals: Vec<(&'static str, Kind, SocketAddr, Option<Process>)>,
    /// The rivals' nginx servers. It has no daemons, so their packets meet no program of ours.
    servers: Cluster,
    ours: Vec<(&'static str, Cluster)>,
}

impl Field {
    pub(super) fn new(settings: &Settings<'_>, cores: usize, tls: bool) -> Result<Self> {
        for needed in ["nginx", "haproxy", "wrk"] {
            program(needed)?;
        }
        let sizes = repeat_n(1024, SMALL_PAGES).chain(repeat_n(1_000_000, LARGE_PAGES));
        let recipe = Cluster::builder(settings.binary).pages(sizes);
        let recipe = if tls { recipe.tls() } else { recipe };
        let servers = recipe.clone().nginx("").build()?;
        wrk::prepare(servers.client())?;
        let (host, at) = (servers.network().host("proxy")?, address(2));
        servers.switch().plug(&host, "eth0", &[(at, 24)])?;

        let (mut rivals, mut ours) = (Vec::new(), Vec::new());
        for (port, name) in (80..).zip(CONTESTANTS).filter(|(_, name)| settings.enters(name)) {
            let address = SocketAddr::new(at, port);
            let proxy = |process| (name, Kind::Proxy, address, Some(process));
            match name {
                // Which is faster depends on how many cores the client and the servers leave.
                "haproxy" => rivals.push(proxy(haproxy::start(&servers, &host, address, cores)?)),
                "haproxy-1-thread" => {
                    rivals.push(proxy(haproxy::start(&servers, &host, address, 1)?));
                }
                "nginx-proxy" => {
                    rivals.push(proxy(nginx_proxy::start(&servers, &host, address, cores)?));
                }
                // The servers speak no TLS.
                _ if tls && !matches!(name, "handoff-root" | "handoff-upstream") => {}
                "nginx-direct" => {
                    let first = SocketAddr::new(servers.config().backends[0].address, nginx::PORT);
                    rivals.push((name, Kind::Direct, first, None));
                }
                "nftables-dnat" => rivals.push((name, Kind::Layer4, dnat::start(&servers)?, None)),
                _ => ours.push((name, start_handoff(name, recipe.clone())?)),
            }
        }
        Ok(Self { rivals, servers, ours })
    }

    pub(super) fn contestants(&self) -> Vec<Contestant<'_>> {
        let cluster = &self.servers;
        let rivals = self.rivals.iter().map(|&(name, kind, address, ref proxy)| Contestant {
            name,
            kind,
            cluster,
            address,
            proxy: proxy.as_ref(),
        });
        let ours = self.ours.iter().map(|(name, cluster)| Contestant::handoff(name, cluster));
        rivals.chain(ours).collect()
    }
}

/// The cluster that a name such as `handoff-adopt-l43` describes.
fn start_handoff(name: &str, recipe: Recipe) -> Result<Cluster> {
    let recipe = match name.split('-').nth(1) {
        Some("adopt") => recipe.nginx("").adopt(&format!("127.0.0.1:{}", nginx::PORT)),
        Some("upstream") => recipe.nginx(""),
        _ => recipe,
    };
    let cluster = recipe.mode(if name.ends_with("l43") { Mode::L43 } else { Mode::L42 }).start()?;
    wrk::prepare(cluster.client())?;
    Ok(cluster)
}
