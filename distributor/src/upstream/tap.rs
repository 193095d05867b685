//! A cache's say in an exchange.

use bytes::BytesMut;

use super::relay::{End, RelayError};
use crate::client::Served;
use crate::http::body::{Framing, Transcoder};
use crate::http::reply::ReplyHead;
use crate::stream::Deadline;

/// Changes a request, and may take its reply instead of the client. `()` does neither.
pub(crate) trait Tap {
    /// Whether to leave the client's fields of this name out.
    fn hides(&self, _name: &[u8]) -> bool {
        false
    }

    /// Lines to add to the request.
    fn adds(&self) -> &[u8] {
        b""
    }

    /// Whether to read this reply into memory. The client has seen nothing of it yet.
    async fn wants(&self, _reply: &ReplyHead) -> bool {
        false
    }

    /// Whether that may take this many bytes in all.
    fn has_room(&self, _bytes: u64) -> bool {
        false
    }

    /// Whether the client gets a reply that was not read into memory.
    fn passes(&self, _reply: &mut ReplyHead) -> bool {
        true
    }

    /// Whether the caller has another server to try, should this one fail.
    fn has_fallback(&self) -> bool {
        false
    }

    /// Ends the wait for the server, unless the client has been sent something.
    async fn gives_up(&self) {
        std::future::pending().await
    }
}

impl Tap for () {}

/// What came of an exchange with a [`Tap`].
pub(crate) enum Tapped {
    /// The request has been consumed and answered.
    Served(Served),
    /// This is the whole reply. The request is still in the client's buffer.
    Kept(Box<(ReplyHead, BytesMut)>),
    /// The reply was not wanted. The request is still in the client's buffer.
    Declined,
}

/// Reads a whole body. If there is no room for it, `input` holds all that has arrived.
pub(super) async fn keep(
    tap: &impl Tap,
    (server, input): (End<'_>, &mut BytesMut),
    framing: Framing,
) -> Result<Option<BytesMut>, RelayError> {
    let length = framing.length();
    if !tap.has_room(length.unwrap_or(0)) {
        return Ok(None);
    }
    let mut body = Transcoder::new(framing, false);
    let mut kept = BytesMut::with_capacity(length.unwrap_or(0) as usize);
    // Only a body of unknown length can turn out too long, and must then be relayed from its start.
    let mut raw = length.is_none().then(|| input.clone());
    loop {
        body.feed(input, &mut kept)?;
        if body.is_done() {
            return Ok(Some(kept));
        }
        if let Some(raw) = raw.take_if(|raw| !tap.has_room(raw.len() as u64)) {
            *input = raw;
            return Ok(None);
        }
        match server.read(input, Deadline::never()).await.map_err(RelayError::Read)? {
            0 => body.end(&mut kept)?,
            count => {
                raw.iter_mut().for_each(|raw| raw.extend_from_slice(&input[input.len() - count..]))
            }
        }
    }
}
