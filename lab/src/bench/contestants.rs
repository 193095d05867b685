//! Who is measured.

use std::iter::repeat_n;
use std::net::SocketAddr;
use std::path::Path;

use handoff_cluster::config::{Mode, Role};

use super::bare::Bare;
use super::{cores, dnat, haproxy, nginx_proxy, wrk};
use crate::recipe::address;
use crate::{Cluster, Error, Host, Page, Process, Recipe, Result, nginx};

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

/// Those that enter only when named: handoffs with all else left out, and HTTPS without P-384.
pub const EXTRAS: [&str; 3] = ["bare-adopt", "bare-root", "handoff-root-x25519"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// No balancer: what latency is added to.
    Direct,
    /// A balancer that reads no request.
    Layer4,
    /// What rates are compared with.
    Proxy,
    Handoff,
    /// What tuning a distributor could reach at most.
    Bare,
}

/// A contestant's cluster. Only one runs at a time, since even an idle one takes processor time.
pub(super) struct Contestant {
    pub(super) kind: Kind,
    pub(super) address: SocketAddr,
    pub(super) proxy: Option<Process>,
    pub(super) bare: Option<Bare>,
    /// A rival's has no daemons, so its packets meet no program of ours.
    pub(super) cluster: Cluster,
}

impl Contestant {
    /// Starts the contestant of this name.
    pub(super) fn start(name: &str, binary: &Path, tls: bool) -> Result<Self> {
        let sizes = repeat_n(1024, SMALL_PAGES).chain(repeat_n(1_000_000, LARGE_PAGES));
        let recipe = Cluster::builder(binary).pages(sizes);
        let recipe = if tls { recipe.tls() } else { recipe };
        let Some((family @ ("handoff" | "bare"), variant)) = name.split_once('-') else {
            return Self::rival(name, recipe.nginx("").build()?);
        };
        let recipe = match variant.trim_end_matches("-l43") {
            "adopt" => recipe.nginx("").adopt(&format!("127.0.0.1:{}", nginx::PORT)),
            "upstream" => recipe.nginx(""),
            "root-x25519" if tls => recipe.set("tls.groups", vec!["x25519", "p256"]),
            _ => recipe,
        };
        if family == "bare" {
            return Self::bare(recipe.build()?);
        }
        Self::handoff(recipe.mode(if name.ends_with("l43") { Mode::L43 } else { Mode::L42 }), 4)
    }

    /// Each distributor gets its share of the cores, as it would on a machine of its own.
    pub(super) fn handoff(recipe: Recipe, backends: u8) -> Result<Self> {
        let workers = (cores() / usize::from(backends.max(1))).max(1) as i64;
        let mut cluster = recipe.backends(backends).set("limits.workers", workers).build()?;
        prepare(&cluster)?;
        cluster.start_all()?;
        let address = cluster.service();
        Ok(Self { kind: Kind::Handoff, address, proxy: None, bare: None, cluster })
    }

    /// The forwarder hears from no back-end, and so goes on using them all.
    fn bare(mut cluster: Cluster) -> Result<Self> {
        prepare(&cluster)?;
        cluster.start(Role::Forwarder, &["fe1"])?;
        let bare = Some(Bare::start(&cluster)?);
        Ok(Self { kind: Kind::Bare, address: cluster.service(), proxy: None, bare, cluster })
    }

    fn rival(name: &str, cluster: Cluster) -> Result<Self> {
        prepare(&cluster)?;
        let first = SocketAddr::new(cluster.config().backends[0].address, nginx::PORT);
        let (kind, address, proxy) = match name {
            "nginx-direct" => (Kind::Direct, first, None),
            "nftables-dnat" => (Kind::Layer4, dnat::start(&cluster)?, None),
            _ => {
                let (host, at) =
                    (cluster.network().host("proxy")?, SocketAddr::new(address(2), 80));
                cluster.switch().plug(&host, "eth0", &[(at.ip(), 24)])?;
                use_cubic(&host)?;
                // Which HAProxy is faster depends on the cores that client and servers leave.
                let proxy = match name {
                    "haproxy" => haproxy::start(&cluster, &host, at, cores()),
                    "haproxy-1-thread" => haproxy::start(&cluster, &host, at, 1),
                    _ => nginx_proxy::start(&cluster, &host, at, cores()),
                };
                (Kind::Proxy, at, Some(proxy?))
            }
        };
        Ok(Self { kind, address, proxy, bare: None, cluster })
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
            return self.bare.as_ref().map(Bare::handoffs).transpose();
        }
        let backends = self.cluster.settled()?.backends;
        Ok(Some(backends.into_iter().filter_map(|node| Some(node.status?.handed_off)).sum()))
    }
}

fn prepare(cluster: &Cluster) -> Result<()> {
    wrk::prepare(cluster.client())?;
    cluster.hosts.values().chain([cluster.client()]).try_for_each(use_cubic)
}

/// Linux's usual congestion control, whatever this machine's is. On virtual links the timers of
/// BBR's pacing would set the rate of large replies.
fn use_cubic(host: &Host) -> Result<()> {
    let routes = host.run("ip", &["route", "show"])?;
    let change = |route: &str| format!("route change {route} congctl cubic\n");
    host.ip(&String::from_utf8_lossy(&routes).lines().map(change).collect::<String>())
}
