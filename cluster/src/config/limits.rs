//! `[limits]`: bounds on time and memory.

use std::num::NonZero;
use std::thread;
use std::time::Duration;

use serde::Deserialize;

use super::value;

/// The `[limits]` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [limits] section")]
#[non_exhaustive]
pub struct Limits {
    /// How long a client may take to send a request's head.
    #[serde(deserialize_with = "value::duration")]
    pub head_timeout: Duration,
    /// How long a connection may rest between requests.
    #[serde(deserialize_with = "value::duration")]
    pub idle_timeout: Duration,
    /// How long a body may make no progress.
    #[serde(deserialize_with = "value::duration")]
    pub io_timeout: Duration,
    /// How long a target may take to answer an offer.
    #[serde(deserialize_with = "value::duration")]
    pub handoff_timeout: Duration,
    /// Client connections that one back-end keeps open.
    #[serde(deserialize_with = "value::number::<_, _, 1, 100_000_000>")]
    pub connections: usize,
    /// Entries in each forwarder's and each gate's table.
    #[serde(deserialize_with = "value::number::<_, _, 1, 100_000_000>")]
    pub flows: u32,
    /// A distributor's threads. Unless the file says, one for each core that it may use.
    #[serde(deserialize_with = "value::number::<_, _, 1, 1024>")]
    pub workers: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            head_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
            io_timeout: Duration::from_secs(60),
            handoff_timeout: Duration::from_secs(5),
            connections: 100_000,
            flows: 262_144,
            workers: thread::available_parallelism().map_or(1, NonZero::get),
        }
    }
}
