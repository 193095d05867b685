//! Move a live TCP connection to another Linux host.
