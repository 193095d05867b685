//! Authenticated datagrams that cannot be replayed, with no I/O and no clock.
//!
//! ```text
//! version:1  kind:1  sender:8  counter:8  epoch:8  body  tag:16
//! ```
//!
//! A [`Sender`] has a random id and numbers its datagrams. A [`Receiver`] takes each number of each
//! sender once, and only together with its own random epoch. Whenever it loses that memory, by a
//! restart or because its table is full, it has a new epoch, which voids all that was sent before.
//! It meets a wrong epoch with a notice of the right one, so a sender's first datagram is lost.
//!
//! Replies and notices repeat the sender and counter that they answer, and are taken once. The key
//! is bound to the receiver, so a datagram for one node means nothing to another. Bodies are not
//! encrypted.

use std::collections::HashMap;
use std::net::IpAddr;

use zeroize::Zeroizing;

use crate::config::Role;
use crate::key::{Key, NoRandomness, random};

const VERSION: u8 = 1;
const HEADER: usize = 26;
const TAG: usize = 16;

/// The longest datagram, which fits the least MTU that IPv6 allows.
pub const MAX_DATAGRAM: usize = 1232;
/// The longest body.
pub const MAX_BODY: usize = MAX_DATAGRAM - HEADER - TAG;
/// The most senders that a receiver tells apart in one epoch.
const MAX_SENDERS: usize = 1 << 18;

const MESSAGE: u8 = 0;
const REPLY: u8 = 1;
const NOTICE: u8 = 2;

/// Why a datagram was thrown away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// It is not a datagram of this protocol, or not of the kind expected here.
    #[error("it is malformed")]
    Malformed,
    /// It is of another version.
    #[error("it is of another protocol version; run the same release on all nodes")]
    Version,
    /// Its tag is wrong.
    #[error("it fails authentication; give all nodes the same key file")]
    Key,
    /// It has been seen before, is too old to tell, or answers nothing that was sent.
    #[error("it is a duplicate or a replay")]
    Replay,
    /// It is authentic, but its sender has another view of the cluster.
    #[error(
        "its sender has other back-ends, pools or policy; give all nodes the same configuration"
    )]
    Members,
}

impl Rejected {
    /// The name of its counter.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Version => "version",
            Self::Key => "key",
            Self::Replay => "replay",
            Self::Members => "members",
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Header {
    kind: u8,
    sender: u64,
    counter: u64,
    epoch: u64,
}

impl Header {
    fn read(datagram: &[u8]) -> Result<Self, Rejected> {
        if !(HEADER + TAG..=MAX_DATAGRAM).contains(&datagram.len()) {
            return Err(Rejected::Malformed);
        }
        if datagram[0] != VERSION {
            return Err(Rejected::Version);
        }
        let words = datagram[2..HEADER].as_chunks().0;
        let [sender, counter, epoch] = [0, 1, 2].map(|word| u64::from_le_bytes(words[word]));
        Ok(Self { kind: datagram[1], sender, counter, epoch })
    }
}

/// The keys of the traffic to and from one receiver: the one in use, and any spare.
struct Seal(Vec<Zeroizing<[u8; 32]>>);

impl Seal {
    fn new(key: &Key, role: Role, address: IpAddr) -> Self {
        let receiver = format!("{role} {address}");
        let derive = |key: &Key| key.derive("handoff datagram v1", receiver.as_bytes());
        Self(key.each().iter().map(derive).collect())
    }

    fn close<'a>(&self, header: Header, body: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
        out.clear();
        out.extend_from_slice(&[VERSION, header.kind]);
        for word in [header.sender, header.counter, header.epoch] {
            out.extend_from_slice(&word.to_le_bytes());
        }
        out.extend_from_slice(body);
        let tag = blake3::keyed_hash(&self.0[0], out);
        out.extend_from_slice(&tag.as_bytes()[..TAG]);
        out
    }

    fn open<'a>(&self, datagram: &'a [u8]) -> Result<(Header, &'a [u8]), Rejected> {
        let header = Header::read(datagram)?;
        let (signed, tag) = datagram.split_at(datagram.len() - TAG);
        let fits = |key: &Zeroizing<[u8; 32]>| {
            let expected = blake3::keyed_hash(key, signed);
            let mut given = *expected.as_bytes();
            given[..TAG].copy_from_slice(tag);
            // A `Hash` compares in constant time.
            expected == given
        };
        if self.0.iter().any(fits) { Ok((header, &signed[HEADER..])) } else { Err(Rejected::Key) }
    }
}

/// Which of the latest 64 counters have been seen.
#[derive(Default)]
struct Window {
    highest: u64,
    seen: u64,
}

impl Window {
    fn admit(&mut self, counter: u64) -> Result<(), Rejected> {
        let shifted = |bits: u64, by: u64| if by < 64 { bits << by } else { 0 };
        if counter > self.highest {
            self.seen = shifted(self.seen, counter - self.highest);
            self.highest = counter;
        }
        let unseen = shifted(1, self.highest - counter) & !self.seen;
        self.seen |= unseen;
        if unseen == 0 { Err(Rejected::Replay) } else { Ok(()) }
    }
}

/// Sends to one receiver, and reads what that sends back.
pub struct Sender {
    seal: Seal,
    id: u64,
    counter: u64,
    epoch: u64,
    /// The counter of the notice that `epoch` is from.
    noticed: u64,
    replies: Window,
}

/// What a receiver sent back.
#[derive(Debug, PartialEq, Eq)]
pub enum Returned<'a> {
    /// The body of a reply.
    Reply(&'a [u8]),
    /// The receiver has a new epoch. What it has not answered yet must be sent again.
    NewEpoch,
    /// A notice that says nothing new.
    Nothing,
}

impl Sender {
    /// A sender to the daemon with this `role` at this `address`.
    pub fn new(key: &Key, role: Role, address: IpAddr) -> Result<Self, NoRandomness> {
        let (seal, id) = (Seal::new(key, role, address), u64::from_le_bytes(random()?));
        Ok(Self { seal, id, counter: 0, epoch: 0, noticed: 0, replies: Window::default() })
    }

    /// What [`addressee`] gives for the datagrams that come back to this sender.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Makes a datagram of `body`, in `out`. One above [`MAX_BODY`] will be rejected.
    pub fn seal<'a>(&mut self, body: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
        self.counter += 1;
        let Self { id: sender, counter, epoch, .. } = *self;
        self.seal.close(Header { kind: MESSAGE, sender, counter, epoch }, body, out)
    }

    /// Checks a datagram that came back.
    pub fn open<'a>(&mut self, datagram: &'a [u8]) -> Result<Returned<'a>, Rejected> {
        let (header, body) = self.seal.open(datagram)?;
        if !matches!(header.kind, REPLY | NOTICE) {
            return Err(Rejected::Malformed);
        }
        if header.sender != self.id || header.counter > self.counter {
            return Err(Rejected::Replay);
        }
        self.replies.admit(header.counter)?;
        if header.kind == REPLY {
            return Ok(Returned::Reply(body));
        }
        if header.counter < self.noticed || header.epoch == self.epoch {
            return Ok(Returned::Nothing);
        }
        (self.epoch, self.noticed) = (header.epoch, header.counter);
        Ok(Returned::NewEpoch)
    }
}

/// The id of the [`Sender`] that a datagram claims to answer; `None` if it is for a [`Receiver`].
pub fn addressee(datagram: &[u8]) -> Option<u64> {
    Header::read(datagram).ok().filter(|header| header.kind != MESSAGE).map(|header| header.sender)
}

/// Takes datagrams from any sender that has the key.
pub struct Receiver {
    seal: Seal,
    epoch: u64,
    senders: HashMap<u64, Window>,
    max_senders: usize,
}

/// An authentic datagram.
#[derive(Debug)]
pub enum Received<'a> {
    /// A body that is seen for the first time.
    Message(&'a [u8], Ticket),
    /// Its sender does not know the epoch, and is owed a [`Receiver::notice`].
    WrongEpoch(Ticket),
}

/// The right to answer one datagram, once.
#[derive(Debug)]
pub struct Ticket(Header);

impl Receiver {
    /// The receiver of the daemon with this `role` at this `address`.
    pub fn new(key: &Key, role: Role, address: IpAddr) -> Result<Self, NoRandomness> {
        let (seal, epoch) = (Seal::new(key, role, address), u64::from_le_bytes(random()?));
        Ok(Self { seal, epoch, senders: HashMap::new(), max_senders: MAX_SENDERS })
    }

    /// Checks a datagram.
    pub fn open<'a>(&mut self, datagram: &'a [u8]) -> Result<Received<'a>, Rejected> {
        let (header, body) = self.seal.open(datagram)?;
        if header.kind != MESSAGE {
            return Err(Rejected::Malformed);
        }
        if header.epoch == self.epoch
            && self.senders.len() >= self.max_senders
            && !self.senders.contains_key(&header.sender)
        {
            self.senders.clear();
            self.epoch = self.epoch.wrapping_add(1);
        }
        if header.epoch != self.epoch {
            return Ok(Received::WrongEpoch(Ticket(header)));
        }
        self.senders.entry(header.sender).or_default().admit(header.counter)?;
        Ok(Received::Message(body, Ticket(header)))
    }

    /// Makes the reply to a message, in `out`.
    pub fn reply<'a>(&self, ticket: Ticket, body: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
        self.seal.close(Header { kind: REPLY, ..ticket.0 }, body, out)
    }

    /// Makes the notice of this receiver's epoch, in `out`. It is no longer than what it answers.
    pub fn notice<'a>(&self, ticket: Ticket, out: &'a mut Vec<u8>) -> &'a [u8] {
        self.seal.close(Header { kind: NOTICE, epoch: self.epoch, ..ticket.0 }, &[], out)
    }
}

#[cfg(test)]
mod tests;
