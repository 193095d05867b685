//! Hosts and the links between them, in any shape.

use std::fmt::Write;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use crate::cleanup::{self, Lease};
use crate::error::Doing;
use crate::process::ip;
use crate::{Error, Host, Result};

/// A set of hosts with no route out, and a folder for their files.
///
/// Dropping it removes the hosts, every process on them, and the folder.
#[derive(Debug)]
pub struct Network {
    pub(crate) lease: Lease,
}

impl Network {
    /// An empty network. Also clears away the networks of processes that were killed.
    pub fn new() -> Result<Self> {
        check_privileges()?;
        Ok(Self { lease: Lease::new()? })
    }

    /// The folder for this network's files and logs.
    pub fn folder(&self) -> &Path {
        &self.lease.folder
    }

    /// Writes a file in the [`folder`](Self::folder).
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.folder().join(name);
        fs::write(&path, content).doing(format_args!("write {}", path.display()))?;
        Ok(path)
    }

    /// Adds a host that has only its loopback interface.
    pub fn host(&self, name: &str) -> Result<Host> {
        // The name is also that of its port on a switch.
        if !(1..=15).contains(&name.len()) || !name.bytes().all(|c| c.is_ascii_alphanumeric()) {
            return Err(Error::Failed(format!("{name:?} is not 1 to 15 letters and digits")));
        }
        let namespace = self.lease.id.namespace(name);
        let hold = cleanup::hold();
        ip(&[], &format!("netns add {namespace}"))?;
        drop(hold);
        let host = Host { name: name.into(), namespace, folder: self.folder().into() };
        host.ip("link set lo up")?;
        // A new namespace inherits this from the machine, where container tools turn it on.
        host.sysctl("ipv4/ip_forward", "0")?;
        Ok(host)
    }

    /// Adds an Ethernet switch.
    pub fn switch(&self, name: &str) -> Result<Switch> {
        let host = self.host(name)?;
        host.ip("link add name bridge0 up type bridge mcast_snooping 0")?;
        for tables in ["iptables", "ip6tables", "arptables"] {
            // A switch has no firewall to run. Without `br_netfilter` these settings do not exist.
            let _ = host.sysctl(&format!("bridge/bridge-nf-call-{tables}"), "0");
        }
        Ok(Switch { host })
    }
}

/// A bridge, in a namespace of its own.
#[derive(Clone, Debug)]
pub struct Switch {
    host: Host,
}

impl Switch {
    /// The switch's namespace, where each port is an interface named after the host behind it.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Gives `host` an `interface` on this switch, with these addresses and prefix lengths.
    pub fn plug(&self, host: &Host, interface: &str, addresses: &[(IpAddr, u8)]) -> Result<()> {
        let Host { name, namespace, .. } = host;
        self.host.ip(&format!(
            "link add name {name} type veth peer name {interface} netns {namespace}\n\
             link set dev {name} master bridge0 up"
        ))?;
        let mut script = format!("link set dev {interface} up\n");
        for (address, length) in addresses {
            let flags = if address.is_ipv6() { "nodad" } else { "" };
            let _ = writeln!(script, "address add {address}/{length} dev {interface} {flags}");
        }
        host.ip(&script)?;
        // The kernel acts on a new carrier up to a second late, unless asked about the link.
        self.host.ip(&format!("link show dev {name}\nlink show dev bridge0"))?;
        host.ip(&format!("link show dev {interface}"))
    }
}

pub(crate) fn check_privileges() -> Result<()> {
    const CAP_NET_ADMIN: u64 = 1 << 12;
    const CAP_SYS_ADMIN: u64 = 1 << 21;
    let status = fs::read_to_string("/proc/self/status").doing("read /proc")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok());
    let lacking = !effective.unwrap_or(0) & (CAP_NET_ADMIN | CAP_SYS_ADMIN);
    if lacking == 0 { Ok(()) } else { Err(Error::Privileges) }
}
