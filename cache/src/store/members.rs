//! Nodes that join, leave and fall silent, and the items that change homes then.
//!
//! One rule keeps old values from coming back: a node that others have gone on without is believed
//! again only once it has dropped everything, and begun a new life.

use std::collections::BTreeMap;
use std::net::IpAddr;

use handoff_cluster::config::MAX_BACKENDS;
use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::item::Item;
use super::node::Node;
use crate::space::{FROZEN, Id, Millis, Object};

/// A peer is given up after failing for this long, and at least this often.
const SILENCE: (Millis, u32) = (5_000, 3);
/// A call may fail for a reason that is this old, such as a port that has opened since.
const STALE_FAILURE: Millis = 100;
/// How long after a change of members items are taken over.
const SETTLING: Millis = 30_000;
/// The most keys remembered as written in that time. With more, no further item is taken over.
const MAX_WRITTEN: usize = 400_000;
/// The bytes of items in one message, beyond its first item.
const BATCH: u64 = 256 << 10;

/// A process's random number, and how often it has dropped everything.
type Life = (u64, u32);

/// What every message says about its sender.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub from: IpAddr,
    life: Life,
    /// The receiver's life that the sender has gone on without.
    given_up: Option<Life>,
    leaving: bool,
}

#[derive(Default)]
struct Peer {
    life: Option<Life>,
    given_up: Option<Life>,
    heard: Millis,
    /// Since when calls have failed, and how many.
    failing: Option<(Millis, u32)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It has not called every peer yet.
    Joining,
    Serving,
    Leaving,
}

pub(super) struct Members {
    life: Life,
    phase: Phase,
    peers: HashMap<IpAddr, Peer>,
    ticked: Millis,
    settling_until: Millis,
    /// The keys written here while settling, whose older values must not arrive later. `None` if
    /// that is not known.
    written: Option<HashSet<u64>>,
    /// Items that have left this node's storage for another's.
    moving: Vec<(Id, Item)>,
}

impl Members {
    pub fn new(start: u64) -> Self {
        Self {
            life: (start, 0),
            phase: Phase::Joining,
            peers: HashMap::new(),
            ticked: 0,
            settling_until: 0,
            written: None,
            moving: Vec::new(),
        }
    }

    pub fn is_serving(&self) -> bool {
        self.phase == Phase::Serving
    }

    pub fn is_moving(&self) -> bool {
        !self.moving.is_empty()
    }

    pub fn tick(&mut self, now: Millis) {
        self.ticked = now;
        if now >= self.settling_until {
            self.written = None;
        }
    }

    pub fn note_write(&mut self, id: Id, now: Millis) {
        if let Some(written) = &mut self.written {
            written.insert(id.short());
            if written.len() > MAX_WRITTEN || now >= self.settling_until {
                self.written = None;
            }
        }
    }

    pub fn stop_moves(&mut self) {
        (self.moving, self.written, self.settling_until) = (Vec::new(), None, 0);
    }
}

impl Node {
    /// Sets the nodes to call. Those that are up stay, listed or not.
    pub fn set_members(&mut self, listed: impl IntoIterator<Item = IpAddr>) {
        let up: Vec<_> = self.space.homes.live_peers().collect();
        self.space.homes.set_members(listed.into_iter().chain(up), false);
    }

    /// Says that every peer has been called once.
    pub fn joined(&mut self) {
        self.members.phase = Phase::Serving;
    }

    /// Makes this node nobody's home.
    pub fn leave(&mut self, now: Millis) {
        self.members.phase = Phase::Leaving;
        self.space.homes.set_up(self.space.homes.me(), false);
        self.homes_changed(now);
    }

    pub fn greeting(&self, peer: IpAddr) -> Greeting {
        Greeting {
            from: self.space.homes.me(),
            life: self.members.life,
            given_up: self.members.peers.get(&peer).and_then(|peer| peer.given_up),
            leaving: self.members.phase == Phase::Leaving,
        }
    }

    /// Takes in a greeting, and says whether its sender is to be believed.
    pub fn meet(&mut self, greeting: &Greeting, now: Millis) -> bool {
        let Greeting { from, life, given_up, leaving } = *greeting;
        self.check_frozen(now);
        if given_up == Some(self.members.life) {
            self.start_over(now);
        }
        if self.members.peers.len() >= 2 * MAX_BACKENDS && !self.members.peers.contains_key(&from) {
            return false;
        }
        let peer = self.members.peers.entry(from).or_default();
        let outlived = peer.life.is_some_and(|known| known.0 == life.0 && known.1 > life.1);
        if peer.given_up == Some(life) || outlived {
            return false;
        }
        (peer.heard, peer.failing) = (now, None);
        let is_new = peer.life.replace(life) != Some(life);
        if is_new {
            // Whoever has the key may join, listed or not.
            let all: Vec<_> = self.space.homes.peers().chain([from]).collect();
            self.set_members(all);
        }
        if self.space.homes.set_up(from, !leaving) || is_new {
            self.homes_changed(now);
        }
        true
    }

    /// Notes that a call begun at `asked` got no answer. `closed`: nothing listens there.
    pub fn missed(&mut self, address: IpAddr, asked: Millis, closed: bool, now: Millis) {
        let peer = self.members.peers.get_mut(&address);
        let Some(peer) = peer.filter(|peer| peer.heard < asked - STALE_FAILURE) else { return };
        let (since, count) = peer.failing.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        if closed || (now - *since >= SILENCE.0 && *count >= SILENCE.1) {
            peer.given_up = peer.life;
            if self.space.homes.set_up(address, false) {
                self.homes_changed(now);
            }
        }
    }

    /// A node that was frozen cannot wait to be told whether it was given up.
    pub fn check_frozen(&mut self, now: Millis) {
        if now - self.members.ticked > FROZEN && self.space.homes.live_peers().next().is_some() {
            self.members.ticked = now;
            self.members.peers.values_mut().for_each(|peer| peer.failing = None);
            self.start_over(now);
        }
    }

    fn start_over(&mut self, now: Millis) {
        tracing::warn!("this node was out of reach, so it drops its objects: they may be old");
        self.members.life.1 += 1;
        self.flush();
        self.homes_changed(now);
    }

    fn homes_changed(&mut self, now: Millis) {
        self.invalidate(None);
        let Self { space, members, .. } = self;
        if now >= members.settling_until {
            members.written = Some(HashSet::new());
        }
        members.settling_until = now + SETTLING;
        // Taken out at once, so that none is found here should the homes change back.
        let homes = &space.homes;
        let leaves = |id: &Id, _: &Item| homes.home(*id) != homes.me();
        space.main.extract(0..usize::MAX, leaves, |old| members.moving.push((old.key, old.value)));
    }

    /// Takes an item from its former home, unless the key has been written since.
    pub fn take_over(&mut self, id: Id, item: Item, now: Millis) {
        let written = self.members.written.as_ref().filter(|_| now < self.members.settling_until);
        if written.is_none_or(|keys| keys.contains(&id.short())) || item.expires <= now {
            return;
        }
        if self.space.homes.home(id) != self.space.homes.me() {
            self.members.moving.push((id, item));
        } else if self.space.main.peek(&id).is_none() && self.put(id, item).is_ok() {
            self.tally.moved_in += 1;
        }
    }

    /// The next items to send, by new home. Empty when none is left.
    pub fn departures(&mut self, now: Millis) -> BTreeMap<IpAddr, Vec<(Id, Item)>> {
        let (mut batches, mut bytes) = (BTreeMap::<_, Vec<_>>::new(), 0);
        while bytes < BATCH {
            let Some((id, item)) = self.members.moving.pop() else {
                self.members.moving = Vec::new();
                break;
            };
            match self.space.homes.home(id) {
                home if home == self.space.homes.me() => self.take_over(id, item, now),
                home => {
                    bytes += item.size();
                    batches.entry(home).or_default().push((id, item));
                }
            }
        }
        batches
    }
}
