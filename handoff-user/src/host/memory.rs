//! Keeps a process that holds a cache from keeping what it has evicted.

use std::time::Duration;
use std::{fs, io, thread};

use crate::sys::heap;

const LOOK_EVERY: Duration = Duration::from_millis(25);

fn anonymous() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"))?;
    line.trim().parse::<u64>().ok().map(|kibibytes| kibibytes << 10)
}

/// Starts a thread that gives free pages back whenever the process has grown by more than `size`.
///
/// The holes that small objects leave are of no use to large ones, and the C library keeps them.
pub fn trim_heap_beyond(size: u64) -> io::Result<()> {
    let Some(start) = anonymous() else { return Ok(()) };
    let watch = move || {
        let mut trimmed = 0;
        loop {
            thread::sleep(LOOK_EVERY);
            let now = anonymous().unwrap_or(0);
            trimmed = now.min(trimmed);
            if now > trimmed.max(start + size) + size / 16 {
                heap::trim();
                trimmed = anonymous().unwrap_or(now);
            }
        }
    };
    thread::Builder::new().name("heap".into()).spawn(watch).map(drop)
}
