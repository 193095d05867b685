//! Blocking requests to the kernel's routing netlink.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// Sends `request`, and collects the answers up to the kernel's acknowledgement or end of dump.
pub fn ask(request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.set_cap_ack(true)?;
    socket.set_ext_ack(true)?;
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    let mut answers = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = datagram.as_slice();
        while !rest.is_empty() {
            let answer = NetlinkMessage::deserialize(rest).map_err(io::Error::other)?;
            rest = rest
                .get((answer.header.length as usize).max(1).next_multiple_of(4)..)
                .unwrap_or_default();
            match answer.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => {
                    return Err(with_reason(error.to_io(), &error.header));
                }
                _ => return Ok(answers),
            }
        }
    }
}

/// Adds the kernel's own words, which follow the echoed header as the first attribute.
fn with_reason(error: io::Error, tail: &[u8]) -> io::Error {
    const MESSAGE: [u8; 2] = 1_u16.to_ne_bytes();
    match (tail.get(18..20), tail.get(20..).map(std::ffi::CStr::from_bytes_until_nul)) {
        (Some(kind), Some(Ok(reason))) if kind == MESSAGE => {
            io::Error::new(error.kind(), format!("{}: {error}", reason.to_string_lossy()))
        }
        _ => error,
    }
}
