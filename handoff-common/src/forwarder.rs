//! The forwarder's tables.

/// Entries in the Maglev table: a prime, as its construction needs.
pub const MAGLEV_SIZE: usize = 65537;

/// A hop's slot for each value of [`maglev_index`].
pub type MaglevTable = [u16; MAGLEV_SIZE];

/// Entries in the table of recent SYNs.
pub const RECENT_SYNS: u32 = 1 << 16;

/// Where a flow's hash falls in the Maglev table.
#[inline(always)]
pub fn maglev_index(hash: u64) -> usize {
    (((hash >> 32) * MAGLEV_SIZE as u64) >> 32) as usize
}

/// Whether a back-end's replies come by: the SYNs sent to it since the last one, and how often
/// such a wait has ended.
pub type Silence = [u32; 2];

/// Where the flow table sends one connection's packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Steering {
    /// The sequence number of the connection's SYN, which tells it from a later one.
    pub client_isn: u32,
    /// The owner's slot among the hops.
    pub hop: u16,
    /// Not 0 until the first packet has been checked against the recent SYNs.
    pub unchecked: u16,
}

/// The last SYN whose flow hashed to one entry of a table that forgets by overwriting.
///
/// An owner's word that a connection is with it can arrive after the client has closed that
/// connection and opened another from the same port. This is how the forwarder notices.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecentSyn(u64);

impl RecentSyn {
    /// The entry that the flow with this hash uses.
    #[inline(always)]
    pub fn index(hash: u64) -> u32 {
        hash as u32 % RECENT_SYNS
    }

    /// A SYN of the flow with this hash.
    #[inline(always)]
    pub fn new(hash: u64, seq: u32) -> Self {
        Self(hash >> 32 << 32 | u64::from(seq))
    }

    /// Whether this SYN opened another connection of the same flow than `steering` is for.
    #[inline(always)]
    pub fn outdates(self, hash: u64, steering: &Steering) -> bool {
        self.0 >> 32 == hash >> 32 && self.0 as u32 != steering.client_isn
    }
}
