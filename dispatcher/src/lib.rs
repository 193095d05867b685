//! Dispatching policies, and the UDP service that answers with them.

pub mod policy;

mod hash;
mod layout;

pub use hash::AgreedHash;
pub use layout::{Layout, Target};
