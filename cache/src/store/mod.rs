//! The object store of Aldinucci and Torquati, behind the memcached text protocol.
//!
//! [`node`], [`members`] and [`protocol`] are free of I/O. The rest drives them.

mod daemon;
mod fuzz;
mod item;
mod members;
mod node;
mod protocol;
mod session;
#[cfg(test)]
mod tests;
mod worker;

pub use daemon::run;
pub use fuzz::fuzz;
