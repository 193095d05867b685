//! HTTP/1.x messages, with no I/O.

pub mod body;
pub mod fields;
pub mod head;
pub mod reply;
mod request;
pub mod status;

pub use request::{Request, RequestReader};
pub use status::Status;
