//! One network namespace.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns};

use crate::cleanup::NAMESPACES;
use crate::error::Doing;
use crate::process::{self, Process, program};
use crate::{Result, wait_for};

/// A host of a [`Network`](crate::Network). It is a handle: the host lasts as long as its network.
#[derive(Clone, Debug)]
pub struct Host {
    pub(crate) name: String,
    pub(crate) namespace: String,
    pub(crate) folder: PathBuf,
}

impl Host {
    /// The name within its lab, such as `b1`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name that `ip netns` knows.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// Runs `work` on a new thread on this host. Sockets and threads that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let inside = || {
            File::open(Path::new(NAMESPACES).join(&self.namespace))
                .and_then(|namespace| Ok(setns(namespace, CloneFlags::CLONE_NEWNET)?))
                .doing(format_args!("enter {}", self.name))?;
            Ok(work())
        };
        thread::scope(|scope| {
            let thread = thread::Builder::new().spawn_scoped(scope, inside);
            thread.doing("start a thread")?.join().unwrap_or_else(|why| panic::resume_unwind(why))
        })
    }

    /// A connection from this host, whose reads and writes time out.
    pub fn connect(&self, to: SocketAddr) -> Result<TcpStream> {
        self.enter(|| crate::load::connect(to))?.doing(format_args!("connect to {to}"))
    }

    /// A command that will run on this host.
    pub fn command(&self, name: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new(program("ip")?);
        command.args(["netns", "exec", &self.namespace]).arg(program(name)?);
        // The lab has no route to a proxy.
        for variable in ["http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(variable).env_remove(variable.to_uppercase());
        }
        Ok(command)
    }

    /// Runs a program, which must succeed, and returns its standard output.
    pub fn run(&self, name: &str, arguments: &[&str]) -> Result<Vec<u8>> {
        let output = self.command(name)?.args(arguments).stdin(Stdio::null()).output();
        let line = format!("`{name} {}` on {}", arguments.join(" "), self.name);
        let output = output.doing(format_args!("run {line}"))?;
        process::succeeded(line, output)
    }

    /// Starts a [`command`](Self::command), logging to `HOST-LABEL.log` in the lab's folder.
    pub fn spawn(&self, label: &str, command: &mut Command) -> Result<Process> {
        let log = self.folder.join(format!("{}-{label}.log", self.name));
        Process::spawn(format!("{label} on {}", self.name), command, log)
    }

    /// Waits until this host can connect to `server` at `address`.
    pub fn wait_for_server(&self, server: &Process, address: SocketAddr) -> Result<()> {
        let look = || match server.check() {
            Ok(()) => TcpStream::connect_timeout(&address, Duration::from_secs(1)).map(|_| Ok(())),
            ended => Ok(ended),
        };
        self.enter(|| wait_for(&format!("a server at {address}"), look))??
    }

    /// Runs `ip` commands, one a line, such as `route add default via 10.77.0.1`.
    pub fn ip(&self, script: &str) -> Result<()> {
        process::ip(&["-netns", &self.namespace], script)
    }

    /// Sets one of this host's settings under `net`, such as `ipv4/tcp_timestamps`.
    pub fn sysctl(&self, name: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value))?
            .doing(format_args!("set {name} on {}", self.name))
    }

    /// The kernel's counters for this host.
    pub fn counters(&self) -> Result<Counters> {
        let read = |file| {
            fs::read_to_string(format!("/proc/thread-self/net/{file}"))
                .doing(format_args!("read the counters of {}", self.name))
        };
        self.enter(|| Ok(Counters::parse(&(read("snmp")? + &read("netstat")?), &read("dev")?)))?
    }
}

/// A host's kernel counters, indexed by the names that `nstat` prints, such as `TcpRetransSegs`,
/// and by `INTERFACE.rx_bytes`, `.rx_packets`, `.tx_bytes` and `.tx_packets`.
#[derive(Clone, Debug)]
pub struct Counters(BTreeMap<String, i64>);

impl Counters {
    fn parse(protocols: &str, devices: &str) -> Self {
        let mut counters = BTreeMap::new();
        let mut add = |name: String, value: &str| counters.extend(value.parse().map(|n| (name, n)));
        let mut lines = protocols.lines().filter_map(|line| line.split_once(':'));
        while let (Some((protocol, names)), Some((_, values))) = (lines.next(), lines.next()) {
            for (name, value) in names.split_whitespace().zip(values.split_whitespace()) {
                add(format!("{protocol}{name}"), value);
            }
        }
        for (device, values) in devices.lines().filter_map(|line| line.split_once(':')) {
            let columns = [(0, "rx_bytes"), (1, "rx_packets"), (8, "tx_bytes"), (9, "tx_packets")];
            for (column, name) in columns {
                let value = values.split_whitespace().nth(column).unwrap_or_default();
                add(format!("{}.{name}", device.trim()), value);
            }
        }
        Self(counters)
    }

    /// How much each counter has grown since `earlier`.
    pub fn since(mut self, earlier: &Self) -> Self {
        for (name, value) in &mut self.0 {
            *value -= earlier.0.get(name).unwrap_or(&0);
        }
        self
    }

    /// The counters that are not zero, for a failing test to show.
    pub fn nonzero(&self) -> Vec<(&str, i64)> {
        self.0.iter().filter(|(_, n)| **n != 0).map(|(name, n)| (name.as_str(), *n)).collect()
    }
}

/// Panics on an unknown name, so that a misspelt one does not pass for zero.
impl Index<&str> for Counters {
    type Output = i64;
    fn index(&self, name: &str) -> &i64 {
        self.0.get(name).unwrap_or_else(|| panic!("the kernel has no counter {name}"))
    }
}
