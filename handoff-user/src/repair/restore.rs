//! Builds a socket from a snapshot. The order of the steps is the kernel's.

use std::io;
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, SockRef, Socket, Type};

use super::snapshot::{Snapshot, TcpState};
use super::{RECEIVE_QUEUE, SEND_QUEUE};
use crate::error::{During, Error};
use crate::sys::tcp;

/// What the buffers of a new socket surely hold.
const DEFAULT_SEND_ROOM: usize = 4 << 10;
const DEFAULT_RECEIVE_ROOM: usize = 64 << 10;

/// Builds the socket and leaves it in repair mode, where it sends nothing and closes silently.
pub(crate) fn build(snapshot: &Snapshot, local: SocketAddr) -> Result<TcpStream, Error> {
    let state = &snapshot.tcp;
    let socket = Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)
        .during("socket")?;
    super::enter(&socket)?;
    size_buffers(&socket, snapshot)?;
    // The segment size is worked out in `connect`, and would otherwise stay at 524 bytes.
    tcp::TCP_MAXSEG.set(&socket, state.mss.clamp(88, 32767))?;
    socket.bind(&local.into()).during("bind")?;
    for (queue, seq) in [(SEND_QUEUE, state.send_seq), (RECEIVE_QUEUE, state.receive_seq)] {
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
    fill(&socket, &snapshot.incoming).during("restoring the receive queue")?;
    // Sent data must be restored as sent, or the client's ACKs for it would be dropped.
    let sent = &snapshot.outgoing[..snapshot.unacknowledged()];
    if !sent.is_empty() {
        tcp::TCP_REPAIR_QUEUE.set(&socket, SEND_QUEUE)?;
        fill(&socket, sent).during("restoring the send queue")?;
    }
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
    let resumed = super::leave(socket, !settled).map_err(io::Error::other).and_then(|()| {
        fill(&SockRef::from(socket), &snapshot.outgoing[snapshot.unacknowledged()..])
    });
    resumed.map_err(|error| {
        let _ = super::reset_on_close(socket);
        Error::Broken(error)
    })
}

/// Makes room for both queues, and for all that the client was told that it may send.
fn size_buffers(socket: &Socket, snapshot: &Snapshot) -> Result<(), Error> {
    let send = snapshot.outgoing.len();
    let receive = snapshot.incoming.len()
        + (snapshot.tcp.window.advertised() as usize).min(Snapshot::MAX_QUEUED);
    // The kernel doubles these for its own bookkeeping, which costs more where segments are small.
    let with_overhead = |bytes: usize| {
        (bytes + bytes / snapshot.tcp.mss.max(88) as usize * 512 + (64 << 10)) as i32
    };
    let (force_send, force_receive) = (send > DEFAULT_SEND_ROOM, receive > DEFAULT_RECEIVE_ROOM);
    if force_send {
        tcp::SO_SNDBUFFORCE.set(socket, with_overhead(send))?;
    }
    if force_receive {
        tcp::SO_RCVBUFFORCE.set(socket, with_overhead(receive))?;
    }
    if force_send || force_receive {
        // A forced size would otherwise end autotuning.
        tcp::SO_BUF_LOCK.set(socket, 0)?;
    }
    Ok(())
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
    if let Some(clock) = state.clock {
        // The lowest bit selects the clock's unit, so the value read may be one tick behind.
        tcp::TCP_TIMESTAMP.set(socket, clock.wrapping_add(2))?;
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
