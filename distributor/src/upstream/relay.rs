//! Copying one body from one socket to another, one read at a time.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::BytesMut;

use super::watch::Watch;
use crate::http::body::{BodyError, Transcoder};
use crate::stream::{Deadline, MAX_READ, Stream, Then};

/// A socket whose waits a [`Watch`] limits.
#[derive(Clone, Copy)]
pub(super) struct End<'a> {
    pub stream: &'a Stream,
    pub watch: &'a Watch,
    /// Waiting here is the client's fault.
    pub blames_client: bool,
}

impl End<'_> {
    pub async fn read(&self, buffer: &mut BytesMut, mut deadline: Deadline) -> io::Result<usize> {
        self.watch
            .during(self.blames_client, self.stream.read(buffer, MAX_READ, &mut deadline))
            .await
    }

    pub async fn write_all(&self, mut bytes: &[u8], then: Then) -> io::Result<()> {
        if bytes.is_empty() && then == Then::Finish {
            self.watch.during(self.blames_client, self.stream.end(Duration::MAX)).await?;
        }
        while !bytes.is_empty() {
            let write = self.stream.write(bytes, then, Duration::MAX);
            bytes = &bytes[self.watch.during(self.blames_client, write).await?..];
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum RelayError {
    #[error(transparent)]
    Read(io::Error),
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Write(io::Error),
}

/// How far one direction has come. Shared, since the other direction depends on it.
#[derive(Default)]
pub(super) struct Leg {
    /// The body has been read to its end, though perhaps not yet written.
    pub read_all: Cell<bool>,
    /// Writing has begun.
    pub begun: Cell<bool>,
    /// The payload bytes written.
    pub sent: Cell<u64>,
}

impl Leg {
    /// Writes `head`, with what `input` holds of the body, and then the rest as it arrives.
    /// `last` applies to the last write. Without `to`, the body is read and dropped.
    pub async fn relay(
        &self,
        (from, input): (End<'_>, &mut BytesMut),
        body: &mut Transcoder,
        (to, head): (Option<End<'_>>, BytesMut),
        last: Then,
    ) -> Result<(), RelayError> {
        let mut out = head;
        loop {
            body.feed(input, &mut out)?;
            self.read_all.set(body.is_done());
            if let Some(to) = to {
                self.begun.set(true);
                let then = if body.is_done() { last } else { Then::Flush };
                to.write_all(&out, then).await.map_err(RelayError::Write)?;
                self.sent.set(body.payload());
            }
            if body.is_done() {
                return Ok(());
            }
            // A quiet stream holds no memory.
            out = BytesMut::new();
            if from.read(input, Deadline::never()).await.map_err(RelayError::Read)? == 0 {
                body.end(&mut out)?;
            }
        }
    }
}
