//! Waiting for a condition.

use std::fmt::Display;
use std::thread;
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// How long the lab waits for anything. It is long because only a failure takes all of it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `look` until it succeeds. Its error says how things stand, for the case that it never does.
pub fn wait_for<T, E: Display>(what: &str, mut look: impl FnMut() -> Result<T, E>) -> Result<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        match look() {
            Ok(value) => return Ok(value),
            Err(last) if start.elapsed() > PATIENCE => {
                return Err(Error::Timeout { what: what.into(), last: last.to_string() });
            }
            Err(_) => thread::sleep(pause),
        }
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Calls `holds` until it is true.
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, || holds().then_some(()).ok_or("it did not happen"))
}
