//! Who is measured.

use std::iter::repeat_n;
use std::net::SocketAddr;
use std::path::Path;

use handoff_cluster::config::Mode;

use super::{haproxy, nginx_proxy};
use crate::process::program;
use crate::recipe::address;
use crate::{Cluster, Error, Page, Process, Result, nginx};

/// The site starts with this many pages of 1 KiB. The rest have 1 MB.
pub(super) const SMALL_PAGES: usize = 64;
const LARGE_PAGES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// No balancer: what latency is added to.
    Direct,
    /// What rates are compared with.
    Proxy,
    Handoff,
}

pub(super) struct Contestant<'a> {
    pub(super) name: &'static str,
    pub(super) kind: Kind,
    pub(super) cluster: &'a Cluster,
    pub(super) address: SocketAddr,
}

impl Contestant<'_> {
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
    proxies: Vec<(&'static str, SocketAddr, Process)>,
    /// Its nginx servers are also those of the proxies, and the one reached directly.
    upstream: Cluster,
    /// The other ways to run handoff, each with its name.
    others: Vec<(&'static str, Cluster)>,
}

impl Field {
    pub(super) fn new(binary: &Path, cores: usize, tls: bool) -> Result<Self> {
        for needed in ["nginx", "haproxy", "wrk"] {
            program(needed)?;
        }
        let sizes = repeat_n(1024, SMALL_PAGES).chain(repeat_n(1_000_000, LARGE_PAGES));
        let recipe = Cluster::builder(binary).pages(sizes);
        let recipe = if tls { recipe.tls() } else { recipe };
        let upstream = recipe.clone().nginx("").start()?;
        let mut others = vec![("handoff-root", recipe.clone().start()?)];
        if !tls {
            let adopt = recipe.nginx("").adopt(&format!("127.0.0.1:{}", nginx::PORT));
            others.push(("handoff-adopt", adopt.clone().start()?));
            others.push(("handoff-adopt-l43", adopt.mode(Mode::L43).start()?));
        }
        for cluster in others.iter().map(|(_, cluster)| cluster).chain([&upstream]) {
            // wrk closes first, and would run out of ports within seconds.
            cluster.client().sysctl("ipv4/ip_local_port_range", "1024 65535")?;
            cluster.client().sysctl("ipv4/tcp_tw_reuse", "1")?;
        }

        // Generic XDP copies large packets, so the proxies get a host that has no program.
        let (host, at) = (upstream.network().host("proxy")?, address(2));
        upstream.switch().plug(&host, "eth0", &[(at, 24)])?;
        // Which is faster depends on how many cores the client and the servers leave.
        let mut proxies = Vec::new();
        for (name, port, threads) in [("haproxy", 80, cores), ("haproxy-1-thread", 81, 1)] {
            let address = SocketAddr::new(at, port);
            proxies.push((name, address, haproxy::start(&upstream, &host, address, threads)?));
        }
        let address = SocketAddr::new(at, 82);
        proxies.push((
            "nginx-proxy",
            address,
            nginx_proxy::start(&upstream, &host, address, cores)?,
        ));
        Ok(Self { proxies, upstream, others })
    }

    pub(super) fn contestants(&self) -> Vec<Contestant<'_>> {
        let Self { proxies, upstream, others } = self;
        let entry = |name, kind, cluster, address| Contestant { name, kind, cluster, address };
        let first = SocketAddr::new(upstream.config().backends[0].address, nginx::PORT);
        // The servers speak no TLS.
        let direct = upstream.config().tls.is_none();
        let mut all =
            Vec::from_iter(direct.then(|| entry("nginx-direct", Kind::Direct, upstream, first)));
        all.extend(proxies.iter().map(|(name, at, _)| entry(*name, Kind::Proxy, upstream, *at)));
        all.push(entry("handoff-upstream", Kind::Handoff, upstream, upstream.service()));
        all.extend(
            others.iter().map(|(name, other)| entry(*name, Kind::Handoff, other, other.service())),
        );
        all
    }
}
