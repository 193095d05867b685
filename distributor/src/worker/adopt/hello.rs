//! Reads the server name from a TLS ClientHello, and leaves the handshake to the server.

use rustls::server::Acceptor;

use crate::client::Client;
use crate::stream::{Deadline, MAX_READ};

/// The first byte of a TLS handshake record, with which no HTTP request begins.
const HANDSHAKE: u8 = 22;
/// A hello that is still incomplete at this length is routed without a name.
const MAX_HELLO: usize = 64 << 10;

pub fn begins(bytes: &[u8]) -> bool {
    bytes.first() == Some(&HANDSHAKE)
}

/// Gathers a hello from the pieces that it arrives in.
#[derive(Default)]
pub struct Reader(Box<Acceptor>);

impl Reader {
    /// Takes the next bytes, and gives the name once there is no more to wait for. It is empty if
    /// the hello has none or cannot be read: what to make of that is the server's business.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Option<String> {
        while !bytes.is_empty() {
            if !matches!(self.0.read_tls(&mut bytes), Ok(1..)) {
                return Some(String::new());
            }
            match self.0.accept() {
                Ok(None) => {}
                Ok(Some(hello)) => {
                    return Some(hello.client_hello().server_name().unwrap_or_default().into());
                }
                Err(_) => return Some(String::new()),
            }
        }
        None
    }
}

/// The server name, if the client speaks TLS. All that is read stays in the client's buffer.
///
/// A client that stalls or leaves is passed on as HTTP, where it meets the same end at once.
pub async fn read(client: &mut Client) -> Option<String> {
    let (mut reader, mut deadline) = (None, Deadline::after(client.timeouts.head));
    loop {
        let seen = client.buffer.len();
        if !matches!(client.stream.read(&mut client.buffer, MAX_READ, &mut deadline).await, Ok(1..))
        {
            client.timeouts.head = std::time::Duration::ZERO;
            return None;
        } else if !begins(&client.buffer) {
            return None;
        }
        let name = reader.get_or_insert_with(Reader::default).feed(&client.buffer[seen..]);
        if name.is_some() || client.buffer.len() >= MAX_HELLO {
            return Some(name.unwrap_or_default());
        }
    }
}
