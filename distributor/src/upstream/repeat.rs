//! Which requests may be sent a second time, after a server has failed to answer.

use std::time::Duration;

use bytes::BytesMut;

use crate::client::Client;
use crate::http::Request;
use crate::stream::{Deadline, MAX_READ};

/// The longest body that is kept for a second try.
const MAX_BODY: u64 = 64 << 10;
/// How long such a body is waited for. After that it is streamed, and has only one try.
const PATIENCE: Duration = Duration::from_millis(250);

/// The length of the whole request, if it is of a kind that can be repeated.
fn length(request: &Request) -> Option<usize> {
    let body = request.framing().length().filter(|body| *body <= MAX_BODY)?;
    let held_back = body > 0 && request.expects_continue();
    (request.is_idempotent() && !held_back).then_some(request.head().len() + body as usize)
}

impl Client {
    /// Whether `request`, which is unconsumed, is idempotent and all here.
    pub(crate) fn can_repeat(&self, request: &Request) -> bool {
        length(request).is_some_and(|length| length <= self.buffer.len())
    }

    /// Reads a short body, so that its request can be repeated. A failure shows at the next read.
    pub(crate) async fn gather(&mut self, request: &Request) {
        let mut deadline = Deadline::after(PATIENCE);
        while length(request).is_some_and(|length| length > self.buffer.len()) {
            let read = Box::pin(self.stream.read(&mut self.buffer, MAX_READ, &mut deadline));
            if !matches!(read.await, Ok(1..)) {
                return;
            }
        }
    }
}

/// What puts a request back into its client's buffer.
pub(super) struct Undo(Option<BytesMut>);

impl Undo {
    /// Consumes the head of `request`.
    pub fn consume(client: &mut Client, request: &Request) -> Self {
        let whole = request.has_body() && client.can_repeat(request);
        let undo = Self(whole.then(|| client.buffer.clone()));
        client.consume_head(request);
        undo
    }

    /// Only for a request that could be repeated, or has no body.
    pub fn apply(self, client: &mut Client, request: &Request) {
        match self.0 {
            Some(buffer) => client.buffer = buffer,
            None => client.restore_head(request),
        }
    }
}
