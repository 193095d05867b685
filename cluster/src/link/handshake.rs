//! Proves the cluster key both ways, and makes keys that are good for one connection only.
//!
//! Each side sends a hello with a fresh nonce, then a proof derived from the key and both hellos.
//! Nothing recorded from one connection is of use in another.

use super::LinkError;
use super::frame::{Opener, Sealer};
use crate::key::Key;

const MAGIC: [u8; 4] = *b"HOFF";
const VERSION: u8 = 1;

/// The magic, the version, the purpose and its argument, and the nonce.
pub type Hello = [u8; 24];
/// What shows that a side has the key.
pub type Proof = [u8; 32];
/// One for each direction.
pub type Secrets = [zeroize::Zeroizing<[u8; 32]>; 2];

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// Requests that are not urgent.
    Control,
    /// Offers from the worker with this number, by which a target spreads them over its own.
    Offers(u16),
    /// Plain HTTP after the handshake: requests that the peer is to serve itself.
    Fetch,
    /// As `Fetch`, but in TLS 1.3 records under [`Session::secrets`](super::Session::secrets).
    ProtectedFetch,
    /// Cached and stored objects, which are large and must not delay offers.
    Objects,
    /// One question about a silent link, which any daemon answers or passes on.
    Inquest,
    /// One question to a distributor, whose answer takes time.
    Question,
    /// One question: what does this daemon run with?
    Configuration,
}

/// Which end of the connection this is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// It connected.
    Caller,
    /// It accepted.
    Callee,
}

/// Writes a hello.
pub fn hello(purpose: Purpose, nonce: [u8; 16]) -> Hello {
    let (kind, argument) = match purpose {
        Purpose::Control => (0, 0),
        Purpose::Offers(worker) => (1, worker),
        Purpose::Fetch => (2, 0),
        Purpose::ProtectedFetch => (8, 0),
        Purpose::Objects => (3, 0),
        Purpose::Inquest => (4, 0),
        Purpose::Question => (5, 0),
        Purpose::Configuration => (6, 0),
    };
    let mut hello = [0; 24];
    hello[..4].copy_from_slice(&MAGIC);
    hello[4..6].copy_from_slice(&[VERSION, kind]);
    hello[6..8].copy_from_slice(&argument.to_be_bytes());
    hello[8..].copy_from_slice(&nonce);
    hello
}

/// Reads a hello. It is not to be believed until its sender's proof has been checked.
pub fn purpose(hello: &Hello) -> Result<Purpose, LinkError> {
    match (hello.starts_with(&MAGIC), hello[4], hello[5]) {
        (true, VERSION, 0) => Ok(Purpose::Control),
        (true, VERSION, 1) => Ok(Purpose::Offers(u16::from_be_bytes([hello[6], hello[7]]))),
        (true, VERSION, 2) => Ok(Purpose::Fetch),
        (true, VERSION, 8) => Ok(Purpose::ProtectedFetch),
        (true, VERSION, 3) => Ok(Purpose::Objects),
        (true, VERSION, 4) => Ok(Purpose::Inquest),
        (true, VERSION, 5) => Ok(Purpose::Question),
        (true, VERSION, 6) => Ok(Purpose::Configuration),
        (false, ..) | (true, VERSION, _) => Err(LinkError::Foreign),
        (true, version, _) => Err(LinkError::Version(version)),
    }
}

/// One side, once both hellos are known.
pub struct Handshake {
    /// Each side proves the first of its own, and accepts any.
    keys: Vec<Key>,
    hellos: Vec<u8>,
    side: Side,
}

impl Handshake {
    /// Starts from the caller's hello and the callee's.
    pub fn new(key: &Key, side: Side, caller: &Hello, callee: &Hello) -> Self {
        Self { keys: key.each(), hellos: [*caller, *callee].concat(), side }
    }

    fn derive(
        &self,
        key: &Key,
        ours: bool,
        purposes: [&'static str; 2],
    ) -> zeroize::Zeroizing<[u8; 32]> {
        key.derive(purposes[usize::from(ours == (self.side == Side::Callee))], &self.hellos)
    }

    fn proof_of(&self, key: &Key, ours: bool) -> Proof {
        *self.derive(key, ours, ["handoff link 1 caller's proof", "handoff link 1 callee's proof"])
    }

    /// What to send.
    pub fn proof(&self) -> Proof {
        self.proof_of(&self.keys[0], true)
    }

    /// Secrets for another protocol on this connection: for sending, and for receiving.
    pub fn secrets(&self, proof: &Proof) -> Result<Secrets, LinkError> {
        let records = ["handoff link 1 caller's records", "handoff link 1 callee's records"];
        let theirs = self.their_key(proof)?;
        Ok([self.derive(&self.keys[0], true, records), self.derive(theirs, false, records)])
    }

    fn their_key(&self, proof: &Proof) -> Result<&Key, LinkError> {
        // Hashes compare in constant time.
        let proved = |key: &&Key| blake3::Hash::from(*proof) == self.proof_of(key, false);
        self.keys.iter().find(proved).ok_or(LinkError::WrongKey)
    }

    /// Checks the other side's proof.
    pub fn finish(self, proof: &Proof) -> Result<(Sealer, Opener), LinkError> {
        let theirs = self.their_key(proof)?;
        let frames = ["handoff link 1 caller's frames", "handoff link 1 callee's frames"];
        Ok((
            Sealer::new(&self.derive(&self.keys[0], true, frames))?,
            Opener::new(&self.derive(theirs, false, frames))?,
        ))
    }
}
