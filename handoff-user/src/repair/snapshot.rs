//! A connection's state as a value, and as bytes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::flow::Flow;

/// The first byte of the encoding. A changed layout takes a new number, and old ones stay readable.
const VERSION: u8 = 1;

/// Everything that another host needs to continue a connection.
#[derive(Clone, PartialEq, Eq)]
pub struct Snapshot {
    pub(super) tcp: TcpState,
    /// Written and not yet acknowledged; the last `tcp.unsent` bytes were never sent.
    pub(super) outgoing: Vec<u8>,
    /// Received and not yet read.
    pub(super) incoming: Vec<u8>,
    /// The program's own state, such as bytes that it has read and not yet used. Empty at first.
    pub state: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TcpState {
    pub flow: Flow,
    pub client_isn: Option<u32>,
    /// The sequence number of the first outgoing byte.
    pub send_seq: u32,
    /// The sequence number of the first incoming byte.
    pub receive_seq: u32,
    pub unsent: u32,
    pub mss: u32,
    /// The client's shift and ours, if they were negotiated.
    pub window_scale: Option<[u8; 2]>,
    pub sack: bool,
    /// Our timestamp clock, if timestamps were negotiated.
    pub clock: Option<u32>,
    /// The smoothed round-trip time in the clock's ticks, if the target is to be given it.
    pub round_trip: Option<u32>,
    pub window: Window,
    /// The size of the send buffer, if a new socket's might be too small.
    pub send_buffer: Option<u32>,
    /// Likewise for the receive buffer.
    pub receive_buffer: Option<u32>,
    pub nodelay: bool,
    /// Idle time, interval and count, if keep-alive probes are on.
    pub keep_alive: Option<[i32; 3]>,
}

impl TcpState {
    /// Where the target's clock starts. The lowest bit selects the clock's unit, so the value that
    /// was read may be one tick behind.
    pub fn resumed_clock(&self) -> Option<u32> {
        self.clock.map(|clock| clock.wrapping_add(2))
    }
}

/// The kernel's `struct tcp_repair_window`: `snd_wl1`, `snd_wnd`, `max_window`, `rcv_wnd`, `rcv_wup`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Window(pub [u32; 5]);

impl Window {
    /// How much the client was last told that it may send.
    pub fn advertised(&self) -> u32 {
        self.0[3]
    }

    /// The sequence number that was last acknowledged.
    pub fn acknowledged(&self) -> u32 {
        self.0[4]
    }
}

impl Snapshot {
    /// The most bytes that a connection's two queues may hold together when it moves.
    pub const MAX_QUEUED: usize = 48 << 20;

    /// The connection, as the source saw it.
    pub fn flow(&self) -> Flow {
        self.tcp.flow
    }

    /// What [`Frozen::set_client_isn`](crate::Frozen::set_client_isn) was told.
    pub fn client_isn(&self) -> Option<u32> {
        self.tcp.client_isn
    }

    /// Bytes that the kernel has received and the program has not read.
    pub fn unread(&self) -> usize {
        self.incoming.len()
    }

    /// Bytes that were sent and are not yet acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.outgoing.len() - self.unsent()
    }

    /// Bytes that were written and not yet sent.
    pub fn unsent(&self) -> usize {
        self.tcp.unsent as usize
    }

    /// The versioned encoding. It is neither authenticated nor encrypted.
    pub fn to_bytes(&self) -> Vec<u8> {
        let tails = [&self.outgoing, &self.incoming, &self.state];
        let mut bytes =
            Vec::with_capacity(160 + tails.iter().map(|tail| tail.len()).sum::<usize>());
        let head = (VERSION, &self.tcp, tails.map(Vec::len));
        // Writing numbers to a vector cannot fail.
        let _ = postcard::to_io(&head, &mut bytes);
        tails.into_iter().for_each(|tail| bytes.extend_from_slice(tail));
        bytes
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote. Fails with [`Error::BadSnapshot`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let Some((&VERSION, bytes)) = bytes.split_first() else {
            return Err(Error::BadSnapshot("its version is unknown"));
        };
        let ((tcp, lengths), mut rest): ((TcpState, [usize; 3]), _) =
            postcard::take_from_bytes(bytes)
                .map_err(|_| Error::BadSnapshot("it is damaged or cut short"))?;
        let tails = lengths.map(|length| rest.split_off(..length).map(<[u8]>::to_vec));
        let ([Some(outgoing), Some(incoming), Some(state)], []) = (tails, rest) else {
            return Err(Error::BadSnapshot("it has the wrong length"));
        };
        if tcp.unsent as usize > outgoing.len()
            || tcp.flow.client.is_ipv4() != tcp.flow.local.is_ipv4()
        {
            return Err(Error::BadSnapshot("it contradicts itself"));
        }
        if outgoing.len() + incoming.len() > Self::MAX_QUEUED {
            return Err(Error::BadSnapshot("its queues are too long"));
        }
        Ok(Self { tcp, outgoing, incoming, state })
    }
}

/// Shows no payload.
impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Snapshot");
        fields.field("tcp", &self.tcp).field("outgoing", &self.outgoing.len());
        fields.field("incoming", &self.incoming.len()).field("state", &self.state.len()).finish()
    }
}

#[cfg(test)]
mod tests;
