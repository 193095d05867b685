//! What a connection takes along when it moves, beside its TCP state.

use bytes::BytesMut;
use serde::{Deserialize, Serialize};

/// The first byte of the encoding.
const VERSION: u8 = 1;
/// Room for all but the buffer.
const HEAD_ROOM: usize = 32;

/// A [`Client`](crate::client::Client) without its socket.
pub struct Carried {
    /// Where the connection is in its conversation.
    pub(crate) place: Place,
    /// Read from the connection, and not yet consumed.
    pub(crate) buffer: BytesMut,
}

/// The plain facts among what is carried.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Place {
    /// A request has been answered, so silence is idleness and no fault.
    pub reused: bool,
}

impl Carried {
    /// The encoding for `Snapshot::state`.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEAD_ROOM + self.buffer.len());
        // Writing to a vector cannot fail.
        let _ = postcard::to_io(&(VERSION, &self.place), &mut bytes);
        bytes.extend_from_slice(&self.buffer);
        bytes
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (place, buffer) = postcard::take_from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
        Some(Self { place, buffer: buffer.into() })
    }
}
