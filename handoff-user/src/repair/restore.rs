//! Builds a socket from a snapshot. The order of the steps is the kernel's.

use std::io;
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, SockRef, Socket, Type};

use super::snapshot::{Snapshot, TcpState};
use super::{RECEIVE_QUEUE, SEND_QUEUE};
use crate::error::{During, Error};
use crate::sys::tcp;

/// A buffer size, while a queue is filled, that no snapshot reaches with any overhead.
const AMPLE: u32 = 1 << 30;

/// Builds the socket and leaves it in repair mode, where it sends nothing and closes silently.
pub(crate) fn build(snapshot: &Snapshot, local: SocketAddr) -> Result<TcpStream, Error> {
    let state = &snapshot.tcp;
    let socket = Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)
        .during("socket")?;
    super::enter(&socket)?;
    // `connect` works the largest window out from this.
    resize(&socket, tcp::SO_RCVBUFFORCE, state.receive_buffer)?;
    // The segment size is worked out in `connect`, and would otherwise stay at 524 bytes.
    tcp::TCP_MAXSEG.set(&socket, state.mss.clamp(88, 32767))?;
    socket.bind(&local.into()).during("bind")?;
    let send_seq = state.send_seq.wrapping_sub(primer(state).len() as u32);
    for (queue, seq) in [(SEND_QUEUE, send_seq), (RECEIVE_QUEUE, state.receive_seq)] {
        tcp::TCP_REPAIR_QUEUE.set(&socket, queue)?;
        tcp::TCP_QUEUE_SEQ.set(&socket, seq)?;
    }
    match socket.connect(&state.flow.client.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            return Err(Error::Occupied);
        }
        result => result.during("connect")?,
    }
    set_options(&socket, state)?;
    fill_receive_queue(&socket, snapshot)?;
    fill_with_sent(&socket, snapshot)?;
    tcp::TCP_REPAIR_WINDOW.set(&socket, state.window.0)?;
    Ok(socket.into())
}

/// Lets a built socket transmit. Fails only with [`Error::Broken`].
pub(crate) fn resume(socket: &TcpStream, snapshot: &Snapshot) -> Result<(), Error> {
    let state = &snapshot.tcp;
    // A probe costs two packets, and is needless where neither side waits for anything.
    let settled = snapshot.outgoing.is_empty()
        && snapshot.incoming.is_empty()
        && state.window.acknowledged() == state.receive_seq;
    let resumed = super::leave(socket, !settled)
        .and_then(|()| fill_with_unsent(&SockRef::from(socket), snapshot));
    resumed.map_err(|error| {
        let _ = super::reset_on_close(socket);
        Error::Broken(io::Error::other(error))
    })
}

/// Sizes a buffer. It ends as large as the source's: any margin would compound from move to move.
fn resize(socket: &Socket, buffer: tcp::Opt, bytes: Option<u32>) -> Result<(), Error> {
    let Some(bytes) = bytes else { return Ok(()) };
    // The kernel doubles the value, and ends autotuning unless the lock is cleared.
    buffer.set(socket, bytes.min(AMPLE) / 2)?;
    tcp::SO_BUF_LOCK.set(socket, 0)
}

fn fill_receive_queue(socket: &Socket, snapshot: &Snapshot) -> Result<(), Error> {
    let size = snapshot.tcp.receive_buffer.filter(|_| !snapshot.incoming.is_empty());
    resize(socket, tcp::SO_RCVBUFFORCE, size.and(Some(AMPLE)))?;
    fill(socket, &snapshot.incoming).during("restoring the receive queue")?;
    resize(socket, tcp::SO_RCVBUFFORCE, size)
}

/// Sent data must be restored as sent, or the client's ACKs for it would be dropped.
fn fill_with_sent(socket: &Socket, snapshot: &Snapshot) -> Result<(), Error> {
    resize(socket, tcp::SO_SNDBUFFORCE, snapshot.tcp.send_buffer.and(Some(AMPLE)))?;
    let (primer, sent) = (primer(&snapshot.tcp), &snapshot.outgoing[..snapshot.unacknowledged()]);
    if primer.is_empty() && sent.is_empty() {
        return Ok(());
    }
    tcp::TCP_REPAIR_QUEUE.set(socket, SEND_QUEUE)?;
    // Apart, since only an ACK for a whole buffer is timed.
    fill(socket, primer).and_then(|()| fill(socket, sent)).during("restoring the send queue")
}

fn fill_with_unsent(socket: &Socket, snapshot: &Snapshot) -> Result<(), Error> {
    let unsent = &snapshot.outgoing[snapshot.unacknowledged()..];
    if !unsent.is_empty() {
        // A host's `tcp_notsent_lowat` would stop the write part of the way. 0 goes back to it.
        tcp::TCP_NOTSENT_LOWAT.set(socket, AMPLE)?;
        fill(socket, unsent).during("restoring unsent data")?;
        tcp::TCP_NOTSENT_LOWAT.set(socket, 0)?;
    }
    resize(socket, tcp::SO_SNDBUFFORCE, snapshot.tcp.send_buffer)
}

/// A stand-in for the last byte that the client acknowledged, which [`primer_ack`](super::primer_ack)
/// acknowledges again. Were it ever sent, the client would discard it as a duplicate.
fn primer(state: &TcpState) -> &'static [u8] {
    if state.round_trip.is_some() { &[0] } else { &[] }
}

fn set_options(socket: &Socket, state: &TcpState) -> Result<(), Error> {
    const MSS: u32 = 2;
    const WINDOW_SCALE: u32 = 3;
    const SACK: u32 = 4;
    const TIMESTAMPS: u32 = 8;
    // `connect` chose a shift of its own, so one is set even where none was negotiated.
    let [theirs, ours] = state.window_scale.unwrap_or_default().map(u32::from);
    let mut options = [[MSS, state.mss], [WINDOW_SCALE, theirs | ours << 16], [0; 2], [0; 2]];
    let mut count = 2;
    for (option, _) in
        [(SACK, state.sack), (TIMESTAMPS, state.clock.is_some())].into_iter().filter(|(_, on)| *on)
    {
        options[count] = [option, 0];
        count += 1;
    }
    tcp::TCP_REPAIR_OPTIONS.set_all(socket, &options[..count])?;
    if let Some(clock) = state.resumed_clock() {
        tcp::TCP_TIMESTAMP.set(socket, clock)?;
    }
    if state.nodelay {
        tcp::TCP_NODELAY.set(socket, 1)?;
    }
    if let Some([idle, interval, count]) = state.keep_alive {
        tcp::TCP_KEEPIDLE.set(socket, idle)?;
        tcp::TCP_KEEPINTVL.set(socket, interval)?;
        tcp::TCP_KEEPCNT.set(socket, count)?;
        tcp::SO_KEEPALIVE.set(socket, 1)?;
    }
    Ok(())
}

fn fill(socket: &Socket, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match socket.send_with_flags(bytes, libc::MSG_NOSIGNAL)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            sent => bytes = &bytes[sent..],
        }
    }
    Ok(())
}
