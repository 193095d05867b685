//! What a home knows of its objects: who holds copies, and how often the cluster asks for them.

use std::net::IpAddr;

use super::{Id, Millis};
use crate::{Cache, Eviction};

/// There is one record for each of these bytes of the node's size. A record takes about 200.
const BYTES_PER_RECORD: u64 = 6 * 1024;
const MIN_RECORDS: u64 = 16_384;

/// The records used most recently.
pub(crate) struct Directory(Cache<Id, Record>);

#[derive(Default)]
pub(crate) struct Record {
    /// Each with the end of its lease, newest last. With no lease, an entry is only a hint.
    holders: Vec<(IpAddr, Millis)>,
    count: u64,
    /// The period of ageing that `count` is from.
    period: u64,
}

impl Directory {
    pub fn new(size: u64) -> Self {
        Self(Cache::new(Eviction::Lru, MIN_RECORDS.max(size / BYTES_PER_RECORD)))
    }

    pub fn get(&mut self, id: Id) -> Option<&mut Record> {
        self.0.get(&id)
    }

    /// The object's record, made if need be. `None` if that would mean forgetting a lease.
    pub fn open(&mut self, id: Id, now: Millis) -> Option<&mut Record> {
        if self.0.peek(&id).is_none() {
            let leased = |(_, oldest): (_, &Record)| oldest.leases(now).next().is_some();
            if self.0.used() == self.0.capacity() && self.0.coldest().is_some_and(leased) {
                return None;
            }
            self.0.insert(id, Record::default(), 1, drop).ok()?;
        }
        self.0.get(&id)
    }
}

impl Record {
    pub fn add_holder(&mut self, node: IpAddr, until: Millis) {
        self.remove_holder(node);
        self.holders.reserve_exact(1);
        self.holders.push((node, until));
    }

    pub fn remove_holder(&mut self, node: IpAddr) {
        self.holders.retain(|holder| holder.0 != node);
    }

    /// Newest first.
    pub fn holders(&self) -> impl Iterator<Item = IpAddr> {
        self.holders.iter().rev().map(|holder| holder.0)
    }

    pub fn leases(&self, now: Millis) -> impl Iterator<Item = (IpAddr, Millis)> {
        self.holders.iter().copied().filter(move |holder| holder.1 > now)
    }

    /// Adds requests to the count, which halves every period, and gives the sum.
    pub fn count(&mut self, requests: u64, period: u64) -> u64 {
        let kept = self.count >> period.saturating_sub(self.period).min(63);
        (self.count, self.period) = (kept.saturating_add(requests), period);
        self.count
    }
}
