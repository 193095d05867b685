//! What a connection takes along when it moves, beside its TCP state.

use bytes::{Bytes, BytesMut};
use handoff_cluster::key::wipe;
use handoff_user::{Error, Snapshot};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::tls::{Layer, SavedLayer};

/// The first byte of the encoding.
const VERSION: u8 = 1;
/// Room for all but the buffer.
const HEAD_ROOM: usize = 32;

/// A [`Client`](crate::client::Client) without its socket.
///
/// It cannot be cloned, and it seals no TLS record until it is joined with a socket. A source gets
/// its socket back only from an explicit refusal, and a target only by accepting, so no two nodes
/// ever use the same key and nonce.
pub struct Carried {
    /// Where the connection is in its conversation.
    pub(crate) place: Place,
    /// Read from the connection, and not yet consumed.
    pub(crate) buffer: BytesMut,
    pub(crate) layer: Option<Layer>,
}

/// The plain facts among what is carried.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Place {
    /// A request has been answered, so silence is idleness and no fault.
    pub reused: bool,
    pub errand: crate::recall::Errand,
}

impl Carried {
    /// The encoding for `Snapshot::state`. It may hold secrets.
    pub fn to_bytes(&self) -> Vec<u8> {
        let layer = self.layer.as_ref().map(Layer::save);
        // A vector that grew would leave a copy behind.
        let room = HEAD_ROOM + layer.as_ref().map_or(0, SavedLayer::room) + self.buffer.len();
        let mut bytes = Vec::with_capacity(room);
        // Writing to a vector cannot fail.
        let _ = postcard::to_io(&(VERSION, &self.place, layer), &mut bytes);
        bytes.extend_from_slice(&self.buffer);
        bytes
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let ((place, layer), buffer): ((_, Option<SavedLayer<'_>>), _) =
            postcard::take_from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
        let layer = layer.map(|layer| layer.restore().ok_or(())).transpose().ok()?;
        Some(Self { place, buffer: buffer.into(), layer })
    }

    /// The content of an offer, which wipes itself. No other copy of the secrets is left.
    pub(crate) fn offer(&self, mut snapshot: Snapshot) -> Bytes {
        snapshot.state = self.to_bytes();
        let offer = snapshot.to_bytes();
        if self.layer.is_none() {
            return offer.into();
        }
        wipe(&mut snapshot.state);
        Bytes::from_owner(Zeroizing::new(offer))
    }

    /// Reads an offer, and wipes it.
    pub(crate) fn from_offer(offer: Bytes) -> Result<(Snapshot, Self), Error> {
        let snapshot = Snapshot::from_bytes(&offer);
        // What a link has decoded has no other owner.
        if let Ok(mut offer) = offer.try_into_mut() {
            wipe(&mut offer);
        }
        let mut snapshot = snapshot?;
        let carried = Self::from_bytes(&snapshot.state);
        wipe(&mut snapshot.state);
        Ok((snapshot, carried.ok_or(Error::BadSnapshot("what it carries is unknown"))?))
    }
}
