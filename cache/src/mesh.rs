//! The transport of the global object space and the store: calls with a short, bounded wait, over
//! the cluster's authenticated and encrypted links.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use handoff_cluster::key::Key;
use handoff_cluster::link::{Lost, Peers, Purpose};
use handoff_cluster::message::{Reply, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::space::Millis;

/// How often a node calls each of its peers, if only to show that it lives.
pub const BEAT: Duration = Duration::from_millis(500);
/// A link outlasts a call that was given up by this much.
const LINK_PATIENCE: Duration = Duration::from_secs(2);

/// A node's own time, which starts at 0 and never steps.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    /// Starts it.
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Reads it.
    pub fn now(self) -> Millis {
        millis(self.0.elapsed())
    }
}

/// A duration in the unit of a [`Clock`].
pub fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(Millis::MAX)
}

/// One thread's links to its peers.
#[derive(Clone)]
pub struct Mesh {
    peers: Peers,
    wait: Duration,
}

impl Mesh {
    /// For peers that listen on `port`, and get `wait` to answer.
    pub fn new(key: &Key, port: u16, wait: Duration) -> Self {
        Self { peers: Peers::new(key, port, Purpose::Objects, wait + LINK_PATIENCE), wait }
    }

    /// Sends what `make` gives once there is a link, and waits for the answer.
    pub async fn call<C: Serialize, A: DeserializeOwned>(
        &self,
        peer: IpAddr,
        make: impl FnOnce() -> C,
    ) -> Result<A, Lost> {
        let mut lost = Lost::Undelivered;
        let call = async {
            let link = self.peers.link(peer).await.ok_or(Lost::Undelivered)?;
            let bytes = postcard::to_stdvec(&make()).map_err(|_| Lost::Undelivered)?;
            lost = Lost::Unanswered;
            let reply = link.call(&Request::Objects(bytes.into()));
            match reply.await? {
                Reply::Objects(bytes) => postcard::from_bytes(&bytes).map_err(|_| Lost::Unanswered),
                _ => Err(Lost::Undelivered),
            }
        };
        timeout(self.wait, call).await.unwrap_or(Err(lost))
    }

    /// Whether the last attempt found the host up and the daemon not running.
    pub fn is_stopped(&self, peer: IpAddr) -> bool {
        self.peers.is_stopped(peer)
    }
}

/// Answers the bytes of a [`Request::Objects`].
pub fn answer<C: DeserializeOwned, A: Serialize>(
    call: &[u8],
    answer: impl FnOnce(C) -> A,
) -> Reply {
    let bytes = postcard::from_bytes(call).and_then(|call| postcard::to_stdvec(&answer(call)));
    bytes.map_or(Reply::Unsupported, |bytes| Reply::Objects(bytes.into()))
}
