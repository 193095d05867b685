//! nftables DNAT: plain forwarding, which never sees a URL.

use std::net::SocketAddr;

use crate::recipe::address;
use crate::{Cluster, Result, nginx};

/// Adds a host that spreads connections over the nginx servers of `cluster`, and gives its address.
pub(super) fn start(cluster: &Cluster) -> Result<SocketAddr> {
    let (host, at) = (cluster.network().host("dnat")?, address(3));
    cluster.switch().plug(&host, "eth0", &[(at, 24)])?;
    host.sysctl("ipv4/ip_forward", "1")?;
    for interface in ["all", "eth0"] {
        host.sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
    }
    let backends = &cluster.config().backends;
    let entries = backends.iter().enumerate().map(|(at, node)| format!("{at} : {}", node.address));
    let (count, entries, port) = (backends.len(), Vec::from_iter(entries).join(", "), nginx::PORT);
    // The client is on the servers' link, so only a changed source brings the replies back here.
    // A hash keeps a port that is used again on the server that remembers its last connection.
    let rules = format!(
        "table ip balance {{
    chain inward {{
        type nat hook prerouting priority dstnat;
        tcp dport {port} dnat to jhash ip saddr . tcp sport mod {count} map {{ {entries} }}
    }}
    chain outward {{
        type nat hook postrouting priority srcnat;
        snat to {at}
    }}
}}
"
    );
    let rules = cluster.network().write("dnat.nft", rules)?;
    host.run("nft", &["--file", &rules.to_string_lossy()])?;
    Ok(SocketAddr::new(at, port))
}
