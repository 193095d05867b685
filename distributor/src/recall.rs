//! How a worker tells its connections that the node is draining, and why one arrives.

use std::cell::Cell;

use handoff_cluster::message::Download;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// A flag that tasks of one thread can wait for.
#[derive(Default)]
pub(crate) struct Flag {
    raised: Cell<bool>,
    changed: Notify,
}

impl Flag {
    pub fn set(&self, raised: bool) {
        if !self.raised.replace(raised) && raised {
            self.changed.notify_waiters();
        }
    }

    pub fn is_raised(&self) -> bool {
        self.raised.get()
    }

    pub async fn raised(&self) {
        while !self.raised.get() {
            self.changed.notified().await;
        }
    }
}

/// What the target of an offer is to do first.
#[derive(Default, Serialize, Deserialize)]
pub(crate) enum Errand {
    /// Serve the request in the buffer, which was routed there.
    #[default]
    Serve,
    /// Wait for the next request, and route it.
    Wait,
    /// Send the rest of a reply.
    Finish(Box<Download>),
}
