//! A lab's name, which says who owns it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::{fmt, fs, io};

use nix::unistd::Pid;

use crate::Result;
use crate::error::Doing;

const PREFIX: &str = "handoff-lab-";

/// Names a lab's folder, and starts the names of its namespaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LabId {
    pid: u32,
    /// Process ids are reused, but not within one clock tick.
    started: u64,
    serial: u32,
}

impl LabId {
    /// A new name, owned by this process.
    pub(crate) fn new() -> Result<Self> {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let pid = std::process::id();
        let started = start_time(pid).ok_or(io::ErrorKind::NotFound).doing("read /proc")?;
        Ok(Self { pid, started, serial: SERIAL.fetch_add(1, Ordering::Relaxed) })
    }

    /// The lab that a namespace or a folder belongs to.
    pub(crate) fn of(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix(PREFIX)?.split('-');
        Some(Self {
            pid: parts.next()?.parse().ok()?,
            started: parts.next()?.parse().ok()?,
            serial: parts.next()?.parse().ok()?,
        })
    }

    /// The owner, while it lives.
    pub(crate) fn owner(self) -> Option<Pid> {
        (start_time(self.pid) == Some(self.started)).then(|| Pid::from_raw(self.pid as i32))
    }

    pub(crate) fn namespace(self, host: &str) -> String {
        format!("{self}-{host}")
    }
}

impl fmt::Display for LabId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PREFIX}{}-{}-{}", self.pid, self.started, self.serial)
    }
}

/// When a live process started, in clock ticks since boot.
fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    // The program's name, in parentheses, may hold anything.
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    fields.nth(18)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_process_id_is_not_the_owner() {
        let id = LabId::new().unwrap();
        assert_eq!(LabId::of(&id.namespace("b-1")), Some(id));
        assert_eq!(id.owner(), Some(Pid::this()));
        assert_eq!(LabId { started: id.started + 1, ..id }.owner(), None);
    }

    #[test]
    fn other_names_belong_to_no_lab() {
        for name in ["blue", "handoff-lab-", "handoff-lab-1-2", "handoff-lab-my-own-lab"] {
            assert_eq!(LabId::of(name), None);
        }
    }
}
