//! Bodies: finding their end, and framing them anew for the next hop.

use std::fmt::Write;

use bytes::{Buf, BytesMut};

use super::fields::{self, is, put, put_field};

/// The longest chunk-size line or trailer field.
const MAX_LINE: usize = 8 * 1024;
/// The most bytes of trailers.
const MAX_TRAILERS: usize = 64 * 1024;

/// How a body's end is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// There is no body.
    None,
    /// By its length.
    Length(u64),
    /// By the last chunk.
    Chunked,
    /// By the end of the connection.
    UntilClose,
}

impl Framing {
    /// Whether the body is known to have no bytes.
    pub fn is_empty(self) -> bool {
        matches!(self, Self::None | Self::Length(0))
    }

    /// The body's length, if the head tells it.
    pub fn length(self) -> Option<u64> {
        match self {
            Self::None => Some(0),
            Self::Length(length) => Some(length),
            Self::Chunked | Self::UntilClose => None,
        }
    }
}

/// Why a body could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    /// The chunked coding is broken, or passes a limit.
    #[error("the body's chunks are malformed")]
    Malformed,
    /// The connection ended first.
    #[error("the connection ended in the middle of the body")]
    Truncated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Length(u64),
    UntilClose,
    Size,
    Chunk(u64),
    ChunkEnd,
    /// With the bytes of trailers so far.
    Trailers(usize),
    Done,
}

/// Decodes one body and encodes it again, plain or chunked.
///
/// The sender's chunk lines are never copied, so the next hop cannot read them differently.
#[derive(Debug)]
pub struct Transcoder {
    state: State,
    chunked: bool,
    payload: u64,
}

impl Transcoder {
    /// Reads a body with this framing; writes chunks if `chunked`, or else the payload alone.
    pub fn new(framing: Framing, chunked: bool) -> Self {
        let state = match framing {
            Framing::None | Framing::Length(0) => State::Done,
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::Size,
            Framing::UntilClose => State::UntilClose,
        };
        Self { state, chunked: chunked && framing.length().is_none(), payload: 0 }
    }

    /// Whether the whole body has been read.
    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// The payload bytes so far.
    pub fn payload(&self) -> u64 {
        self.payload
    }

    /// Moves what it can from `input` to `out`. An unfinished line stays in `input`, and so does
    /// whatever follows the body.
    pub fn feed(&mut self, input: &mut BytesMut, out: &mut BytesMut) -> Result<(), BodyError> {
        while !input.is_empty() {
            self.state = match self.state {
                State::Done => break,
                State::Length(left) => match left - self.copy(input, left, out) {
                    0 => State::Done,
                    left => State::Length(left),
                },
                State::UntilClose => {
                    self.copy(input, u64::MAX, out);
                    State::UntilClose
                }
                State::Chunk(left) => match left - self.copy(input, left, out) {
                    0 => State::ChunkEnd,
                    left => State::Chunk(left),
                },
                State::ChunkEnd => match input[..] {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => {
                        input.advance(2);
                        State::Size
                    }
                    _ => return Err(BodyError::Malformed),
                },
                State::Size | State::Trailers(_) => {
                    let Some(line) = line(input)? else { break };
                    let next = self.after_line(line, out).ok_or(BodyError::Malformed)?;
                    input.advance(line.len() + 2);
                    next
                }
            };
        }
        Ok(())
    }

    /// Notes that the sender has closed the connection.
    pub fn end(&mut self, out: &mut BytesMut) -> Result<(), BodyError> {
        match self.state {
            State::Done => {}
            State::UntilClose => self.frame(out, b"0\r\n\r\n"),
            _ => return Err(BodyError::Truncated),
        }
        self.state = State::Done;
        Ok(())
    }

    fn frame(&self, out: &mut BytesMut, framing: &[u8]) {
        if self.chunked {
            out.extend_from_slice(framing);
        }
    }

    fn copy(&mut self, input: &mut BytesMut, most: u64, out: &mut BytesMut) -> u64 {
        let count = most.min(input.len() as u64) as usize;
        if !self.chunked && out.is_empty() && count == input.len() {
            std::mem::swap(input, out);
        } else {
            if self.chunked {
                out.reserve(count + 32);
                let _ = write!(out, "{count:x}\r\n");
            }
            put(out, &[&input[..count]]);
            self.frame(out, b"\r\n");
            input.advance(count);
        }
        self.payload += count as u64;
        count as u64
    }

    fn after_line(&self, line: &[u8], out: &mut BytesMut) -> Option<State> {
        let State::Trailers(before) = self.state else {
            let size = chunk_size(line)?;
            if size > 0 {
                return Some(State::Chunk(size));
            }
            // Passed on only with the next line: some readers take this one for the end.
            return Some(State::Trailers(0));
        };
        let total = before + line.len() + 2;
        let field = if line.is_empty() { None } else { Some(trailer(line)?) };
        if total > MAX_TRAILERS {
            return None;
        }
        if before == 0 {
            self.frame(out, b"0\r\n");
        }
        let Some((name, value)) = field else {
            self.frame(out, b"\r\n");
            return Some(State::Done);
        };
        // Some servers merge trailers into the head.
        if self.chunked
            && !fields::is_hop_by_hop(name)
            && !is(name, "host")
            && !is_forwarded_for(name)
        {
            put_field(out, name, value);
        }
        Some(State::Trailers(total))
    }
}

/// Whether a server may take this name for `X-Forwarded-For`. CGI and its heirs read `_` as `-`.
pub(crate) fn is_forwarded_for(name: &[u8]) -> bool {
    let fold = |&byte: &u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    name.iter().map(fold).eq(*b"x-forwarded-for")
}

/// The first line, without its CRLF, if it is all there.
fn line(input: &[u8]) -> Result<Option<&[u8]>, BodyError> {
    match memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE)]) {
        None if input.len() < MAX_LINE => Ok(None),
        None => Err(BodyError::Malformed),
        Some(end) => input[..end]
            .strip_suffix(b"\r")
            .filter(|line| line.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control()))
            .map(Some)
            .ok_or(BodyError::Malformed),
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let size = line.split(|&byte| byte == b';').next()?;
    fields::number(size.trim_ascii_end(), 16).filter(|&size| i64::try_from(size).is_ok())
}

fn trailer(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let token = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    fields::split(line).filter(|(name, _)| !name.is_empty() && name.iter().all(token))
}
