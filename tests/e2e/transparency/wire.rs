//! HTTP as the tests speak it, and the server that they put behind each distributor.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use handoff_lab::Page;

pub const SERVER: &str = "127.0.0.1:8080";

/// Bytes in which no stretch repeats.
pub fn noise(size: usize) -> Vec<u8> {
    Page { path: size.to_string(), size: size as u64 }.body()
}

pub struct Head(pub String);

impl Head {
    pub fn field(&self, name: &str) -> Option<&str> {
        let mut fields = self.0.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

/// Either end of a connection.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self(BufReader::with_capacity(1 << 16, stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream().write_all(bytes.as_ref())
    }

    pub fn send_chunk(&self, bytes: &[u8]) -> io::Result<()> {
        self.send([format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat())
    }

    pub fn send_chunked(&self, body: &[u8]) -> io::Result<()> {
        body.chunks(70_001).chain([&[][..]]).try_for_each(|chunk| self.send_chunk(chunk))
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line),
        }
    }

    pub fn head(&mut self) -> io::Result<Head> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head += &self.line()?;
        }
        Ok(Head(head))
    }

    pub fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let size = usize::from_str_radix(self.line()?.trim(), 16).map_err(io::Error::other)?;
        let chunk = self.bytes(size)?;
        assert_eq!(self.line()?, "\r\n");
        Ok(chunk)
    }

    pub fn body(&mut self, head: &Head) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        if let Some(length) = head.field("content-length") {
            return self.bytes(length.parse().map_err(io::Error::other)?);
        } else if head.field("transfer-encoding").is_some() {
            while let chunk @ [_, ..] = &self.chunk()?[..] {
                body.extend_from_slice(chunk);
            }
        } else if head.0.starts_with("HTTP/") {
            self.0.read_to_end(&mut body)?;
        }
        Ok(body)
    }

    /// Reads a 200 with exactly `body`, and says which back-end's server wrote it.
    #[track_caller]
    pub fn expect(&mut self, body: &[u8]) -> String {
        let head = self.head().unwrap();
        assert!(head.0.contains(" 200 "), "{}", head.0);
        assert!(self.body(&head).unwrap() == body, "a wrong body after {}", head.0);
        head.field("x-backend").unwrap().into()
    }
}

/// Answers with the request's body, or with as much noise as `X-Size` says, framed as `X-Reply` says.
pub fn serve(name: &'static str) {
    let listener = TcpListener::bind(SERVER).unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().map_while(Result::ok) {
            thread::spawn(move || answer(name, Wire::new(stream)));
        }
    });
}

fn answer(name: &str, mut wire: Wire) -> io::Result<()> {
    loop {
        let head = wire.head()?;
        if head.field("expect").is_some() {
            wire.send("HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let sent = wire.body(&head)?;
        let body = head.field("x-size").map_or(sent, |size| noise(size.parse().unwrap()));
        let begin = |status, fields: &str| {
            wire.send(format!("HTTP/1.1 {status}\r\nX-Backend: {name}\r\n{fields}\r\n\r\n"))
        };
        match head.field("x-reply") {
            Some("chunked") => {
                begin("200 OK", "Transfer-Encoding: chunked")?;
                wire.send_chunked(&body)?;
            }
            Some("close") => return begin("200 OK", "Connection: close").and(wire.send(body)),
            // The stream never ends, so the event arrives only if nothing waits for more.
            Some("events") => {
                begin("200 OK", "Content-Type: text/event-stream\r\nTransfer-Encoding: chunked")?;
                wire.send_chunk(b"data: first\n\n")?;
            }
            Some("upgrade") => {
                begin("101 Switching Protocols", "Connection: Upgrade\r\nUpgrade: websocket")?;
                let mut back = wire.stream().try_clone()?;
                return io::copy(&mut wire.0, &mut back).map(drop);
            }
            _ => {
                begin("200 OK", &format!("Content-Length: {}", body.len()))?;
                wire.send(body)?;
            }
        }
    }
}
