//! Which node is an object's home: rendezvous hashing over the nodes that are up.

use std::net::IpAddr;

use super::Id;

/// The members as one node sees them. A node that comes or goes moves only its own share of homes.
#[derive(Debug)]
pub struct Homes {
    me: IpAddr,
    /// Sorted by address.
    members: Vec<Member>,
}

#[derive(Debug)]
struct Member {
    address: IpAddr,
    seed: u64,
    up: bool,
}

/// SplitMix64's finaliser.
pub(crate) fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

impl Homes {
    pub(crate) fn new(me: IpAddr) -> Self {
        let mut homes = Self { me, members: Vec::new() };
        homes.set_members([], true);
        homes
    }

    /// This node.
    pub fn me(&self) -> IpAddr {
        self.me
    }

    /// Replaces the members. This node is always one. `up` is what newcomers are taken to be.
    pub(crate) fn set_members(&mut self, members: impl IntoIterator<Item = IpAddr>, up: bool) {
        let member = |address: IpAddr| Member {
            address,
            seed: Id::of(address.to_string().as_bytes()).short(),
            up: self.find(address).map_or(up, |at| self.members[at].up),
        };
        let mut members: Vec<_> = members.into_iter().chain([self.me]).map(member).collect();
        members.sort_by_key(|member| member.address);
        members.dedup_by_key(|member| member.address);
        self.members = members;
    }

    fn find(&self, node: IpAddr) -> Option<usize> {
        self.members.binary_search_by_key(&node, |member| member.address).ok()
    }

    /// Returns whether that is a change.
    pub(crate) fn set_up(&mut self, node: IpAddr, up: bool) -> bool {
        self.find(node).is_some_and(|at| std::mem::replace(&mut self.members[at].up, up) != up)
    }

    /// Whether the node is a member that answers.
    pub fn is_up(&self, node: IpAddr) -> bool {
        self.find(node).is_some_and(|at| self.members[at].up)
    }

    /// The other members, up or not.
    pub fn peers(&self) -> impl Iterator<Item = IpAddr> {
        self.members.iter().map(|member| member.address).filter(|address| *address != self.me)
    }

    /// The other members that are up.
    pub fn live_peers(&self) -> impl Iterator<Item = IpAddr> {
        let up = self.members.iter().filter(|member| member.up && member.address != self.me);
        up.map(|member| member.address)
    }

    /// The object's home. With nobody up, it is this node.
    pub fn home(&self, id: Id) -> IpAddr {
        let up = self.members.iter().filter(|member| member.up);
        up.max_by_key(|member| mix(member.seed ^ id.short())).map_or(self.me, |home| home.address)
    }
}
