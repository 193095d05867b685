//! Names a missing capability before some system call fails obscurely for want of it.

use std::fs;

use crate::error::Error;

const SYS_ADMIN: u32 = 21;

/// Checks that this process may attach programs and repair sockets.
pub fn check_privileges() -> Result<(), Error> {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // Without `/proc`, the system calls will speak for themselves.
    let Some(effective) = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
    else {
        return Ok(());
    };
    let needs = [
        ("CAP_NET_ADMIN", 1 << 12),
        ("CAP_BPF", 1 << 39 | 1 << SYS_ADMIN),
        ("CAP_PERFMON", 1 << 38 | 1 << SYS_ADMIN),
    ];
    let missing: Vec<&str> =
        needs.iter().filter(|(_, any)| effective & any == 0).map(|(name, _)| *name).collect();
    if missing.is_empty() {
        Ok(())
    } else {
        Err(Error::Privileges(format!("this process lacks {}", missing.join(", "))))
    }
}
