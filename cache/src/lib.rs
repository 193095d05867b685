//! Cache replacement policies.
