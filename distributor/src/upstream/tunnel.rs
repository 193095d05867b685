//! The bytes that follow a 101, copied both ways until both sides have finished.

use bytes::BytesMut;

use super::Settings;
use super::relay::{End, Leg, RelayError};
use super::watch::Watch;
use crate::client::{Client, Served};
use crate::http::body::{Framing, Transcoder};
use crate::stream::{Stream, Then};

/// `head` is the 101 for the client, and `early` what the server sent behind it.
pub(super) async fn run(
    client: &mut Client,
    server: &Stream,
    head: BytesMut,
    mut early: BytesMut,
    settings: &Settings,
) -> Served {
    client.long.before(None);
    let io = client.timeouts.io;
    let watch = &Watch::new(io, [settings.stream_timeout, io]);
    let end = |stream, blames_client| End { stream, watch, blames_client };
    let raw = || Transcoder::new(Framing::UntilClose, false);
    let (up, down) = (Leg::default(), Leg::default());

    // A client may be silent for as long as the server may, but it must take what it is sent.
    let from_client = (end(&client.stream, false), &mut client.buffer);
    let upload = async {
        let to = (Some(end(server, false)), BytesMut::new());
        match up.relay(from_client, &mut raw(), to, Then::Finish).await {
            // The server has gone, but its last words may still be unread.
            Err(RelayError::Write(_)) => Ok(()),
            result => result,
        }
    };
    let download = async {
        let to = (Some(end(&client.stream, true)), head);
        down.relay((end(server, false), &mut early), &mut raw(), to, Then::Finish).await?;
        watch.limit_server(io);
        Ok(())
    };
    let clean = tokio::select! {
        biased;
        both = async { tokio::try_join!(upload, download) } => both.is_ok(),
        _ = watch.alarm(&client.stream, server) => false,
    };
    let served = Served { keep_alive: false, body_bytes: down.sent.get(), status: 101 };
    if clean { client.end(served) } else { client.abort(served) }
}
