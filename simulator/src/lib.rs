//! Access-log readers and a discrete-event model of a cluster.

pub mod log;
pub mod trace;
pub mod units;
