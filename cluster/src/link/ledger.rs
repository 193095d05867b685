//! The calling side of a link: which requests are unanswered, and what is known of each if the link
//! ends. A handoff rests on this, since only an offer that was not acted on may be taken back.

use std::collections::VecDeque;

use super::frame::Sealer;
use crate::message::Request;

/// The most requests that wait for a reply.
const MAX_WAITING: usize = 65536;
/// No request is added behind this many unwritten bytes.
const MAX_UNWRITTEN: usize = 64 << 20;
/// An emptied buffer keeps this much of its memory.
pub(super) const KEPT_BUFFER: usize = 64 << 10;

/// Why a request got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    /// The other end has not acted on it, and never will.
    #[error("the request was not delivered")]
    Undelivered,
    /// The other end may have acted on it, or may yet.
    #[error("the request got no answer")]
    Unanswered,
}

/// Requests, each with a `T` that waits for its reply.
pub struct Ledger<T> {
    sealer: Sealer,
    output: Vec<u8>,
    /// How much of `output` has been written.
    cursor: usize,
    /// Bytes written since the link began.
    written: u64,
    /// With the value of `written` at which the request has left whole.
    waiting: VecDeque<(u64, T)>,
    ended: bool,
}

impl<T> Ledger<T> {
    /// An empty one.
    pub fn new(sealer: Sealer) -> Self {
        Self {
            sealer,
            output: Vec::new(),
            cursor: 0,
            written: 0,
            waiting: VecDeque::new(),
            ended: false,
        }
    }

    /// Queues a request.
    pub fn push(&mut self, request: &Request, waiter: T) -> Result<(), Lost> {
        let full = self.waiting.len() >= MAX_WAITING || self.output.len() >= MAX_UNWRITTEN;
        if self.ended || full || !self.sealer.seal(request, &mut self.output) {
            return Err(Lost::Undelivered);
        }
        self.waiting.push_back((self.written + self.unwritten().len() as u64, waiter));
        Ok(())
    }

    /// The bytes to write next.
    pub fn unwritten(&self) -> &[u8] {
        &self.output[self.cursor..]
    }

    /// Notes that the first `count` of them were written.
    pub fn wrote(&mut self, count: usize) {
        self.cursor += count;
        self.written += count as u64;
        if self.cursor >= self.unwritten().len() {
            self.output.drain(..self.cursor);
            self.output.shrink_to(KEPT_BUFFER.max(2 * self.output.len()));
            self.cursor = 0;
        }
    }

    /// Who has waited longest.
    pub fn oldest(&self) -> Option<&T> {
        self.waiting.front().map(|(_, waiter)| waiter)
    }

    /// Who the next reply is for.
    pub fn answered(&mut self) -> Option<T> {
        self.waiting.pop_front().map(|(_, waiter)| waiter)
    }

    /// Whether [`end`](Self::end) was called.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Ends the link, after which nothing may be written. `goodbye` is whether the other end said so.
    pub fn end(&mut self, goodbye: bool) -> impl Iterator<Item = (T, Lost)> {
        (self.ended, self.output, self.cursor) = (true, Vec::new(), 0);
        let written = self.written;
        self.waiting.drain(..).map(move |(end, waiter)| {
            (waiter, if goodbye || end > written { Lost::Undelivered } else { Lost::Unanswered })
        })
    }
}
