//! Names for connections and for the hosts that they move between.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpStream};

use handoff_common::flow::FlowKey;
use serde::{Deserialize, Serialize};

use crate::error::{During, Error};

/// What a host knows of a flow.
pub type Whereabouts = handoff_common::protocol::Whereabouts<IpAddr>;

/// One TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    /// The client's end.
    pub client: SocketAddr,
    /// The service's end.
    pub local: SocketAddr,
}

impl Flow {
    /// The flow of a connected socket. Fails with [`Error::Closing`] if it has been reset.
    pub fn of(stream: &TcpStream) -> Result<Self, Error> {
        let client = stream.peer_addr().map_err(|_| Error::Closing)?;
        Ok(FlowKey::new(client, stream.local_addr().during("getsockname")?).into())
    }

    pub(crate) fn key(&self) -> FlowKey {
        FlowKey::new(self.client, self.local)
    }
}

impl From<FlowKey> for Flow {
    fn from(key: FlowKey) -> Self {
        Self { client: key.client_end(), local: key.local_end() }
    }
}

/// Another host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// The address that it is known by.
    pub address: IpAddr,
    /// Its IPv6 address, where `address` is IPv4 and IPv6 packets are translated for it.
    pub address6: Option<Ipv6Addr>,
}

impl From<IpAddr> for Peer {
    fn from(address: IpAddr) -> Self {
        Self { address, address6: None }
    }
}

impl Peer {
    /// The same host with a second address.
    pub fn with_address6(self, address6: Option<Ipv6Addr>) -> Self {
        Self { address6, ..self }
    }
}
