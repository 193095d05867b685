//! What daemons ask each other over [links](crate::link).
//!
//! Variants are numbered by position, so new ones go last. A node answers one that it does not know
//! with [`Reply::Unsupported`].

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A connection, as its client sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowName {
    /// The client's address and port.
    pub client: SocketAddr,
    /// The VIP and the service's port.
    pub service: SocketAddr,
}

/// A question or an order. Each gets one [`Reply`], in the order sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// To any daemon: report.
    Status,
    /// To a distributor: take this connection over. It holds an encoded snapshot.
    Offer(Bytes),
    /// To a distributor: where are these connections?
    Locate(Vec<FlowName>),
    /// To a forwarder: send these connections' packets straight to their owner.
    Steer {
        /// The back-end that has them.
        owner: IpAddr,
        /// Each with the sequence number of its SYN, if that is known.
        flows: Vec<(FlowName, Option<u32>)>,
    },
    /// To a distributor's cache or to a store: a message of theirs.
    Objects(Bytes),
    /// To a distributor: drop a cached object, and all that is on its way.
    Purge {
        /// The object's name, or `None` for all objects.
        object: Option<[u8; 16]>,
        /// Random, and the same for every node that is given this purge.
        serial: u64,
    },
}

/// An answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing was done: this daemon does not know the request.
    Unsupported,
    /// The daemon is stopping, and will act on no request that it has not answered.
    Goodbye,
    /// The offer was accepted, or the order carried out.
    Done,
    /// Nothing was done, for this reason: a short name, fit for a counter.
    Refused(String),
    /// One of the reports in [`status`](crate::status), as JSON.
    Status(String),
    /// One location for each flow asked about.
    Located(Vec<Location>),
    /// The answer to [`Request::Objects`].
    Objects(Bytes),
}

/// What a distributor knows of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    /// It has the socket.
    Here,
    /// It passes the packets on to this back-end.
    MovedTo(IpAddr),
    /// The connection has ended, or was never there.
    Unknown,
}

impl Reply {
    /// The answer to [`Request::Status`].
    pub fn status(report: Result<impl Serialize, impl ToString>) -> Self {
        let report = report.map_err(|error| error.to_string());
        let json = report
            .and_then(|report| serde_json::to_string(&report).map_err(|error| error.to_string()));
        json.map_or_else(Self::Refused, Self::Status)
    }
}
