//! Clusters in network namespaces, load generation and benchmarks.
//!
//!
//! Making a network takes over SIGINT and SIGTERM: they remove every network of the process, and
//! then end it.

mod cleanup;
mod error;
mod host;
mod id;
pub mod kept;
mod load;
mod network;
mod process;
mod site;
mod wait;

pub use error::{Error, Result};
pub use host::{Counters, Host};
pub use load::{Load, LoadReport};
pub use network::{Network, Switch};
pub use process::Process;
pub use site::{Page, Site};
pub use wait::{PATIENCE, wait_for, wait_until};
