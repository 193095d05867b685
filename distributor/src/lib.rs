//! The back-end daemon: accepts, routes, hands off and delivers.

#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod files;
#[doc(hidden)]
pub mod http;
#[doc(hidden)]
pub mod stream;
#[doc(hidden)]
pub mod upstream;
