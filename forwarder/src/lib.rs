//! The front-end daemon: keeps the XDP forwarder's tables.
