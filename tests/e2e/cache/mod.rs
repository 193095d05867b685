//! The node cache and the global object space, before an origin that counts its fetches.

mod bench;
mod global;
mod node;
mod rig;
