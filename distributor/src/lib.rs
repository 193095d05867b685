//! The back-end daemon: accepts, routes, hands off and delivers.
