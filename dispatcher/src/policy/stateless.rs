//! The policies that remember no target.

use std::time::Duration;

use super::{Algorithm, Decision, Load, Loads, News, Request, Tuning};
use crate::{AgreedHash, Layout};

/// Weighted round-robin by load.
pub(super) struct Wrr;

impl Algorithm for Wrr {
    fn decide(&mut self, loads: &mut Loads, request: Request, _: Duration) -> Decision {
        loads.take_least(request.target).into()
    }
}

/// Round-robin within each class. With loads ignored all nodes tie, and each pool rotates its ties.
pub(super) struct Cap;

impl Algorithm for Cap {
    fn decide(&mut self, loads: &mut Loads, request: Request, _: Duration) -> Decision {
        loads.take_least(request.target).into()
    }

    fn report(&mut self, _: &mut Loads, _: usize, _: Load, _: Duration) -> Option<News> {
        None
    }
}

/// A hash of the target.
pub(super) struct Lb(AgreedHash);

impl Lb {
    pub fn new(layout: &Layout) -> Self {
        Self(AgreedHash::new(layout))
    }
}

impl Algorithm for Lb {
    fn decide(&mut self, loads: &mut Loads, request: Request, _: Duration) -> Decision {
        let node = self.0.first(request.target, |node| loads.is_up(node));
        node.unwrap_or_else(|| self.0.node(request.target)).into()
    }

    fn report(&mut self, _: &mut Loads, _: usize, _: Load, _: Duration) -> Option<News> {
        None
    }
}

/// Consistent hashing that passes over nodes with more than their bounded share of the load.
pub(super) struct BoundedHash {
    hash: AgreedHash,
    percent: u128,
    /// Load that may not be real, and is not held against a node.
    error: u64,
}

impl BoundedHash {
    pub fn new(tuning: &Tuning, layout: &Layout) -> Self {
        Self { hash: AgreedHash::new(layout), percent: tuning.balance_percent.into(), error: 0 }
    }
}

impl Algorithm for BoundedHash {
    fn tolerate(&mut self, error: u32) {
        self.error = error.into();
    }

    fn decide(&mut self, loads: &mut Loads, request: Request, _: Duration) -> Decision {
        let (total, weight) = loads.totals(request.target);
        // The bound counts this request and is rounded up, so some node always has room.
        let has_room = |node: usize| {
            let bound = (total + 1) * self.percent * u128::from(loads.layout.nodes[node].weight);
            let load = loads.load(node).saturating_sub(self.error);
            loads.is_up(node) && u128::from(load) * 100 * u128::from(weight) < bound
        };
        let node = self.hash.first(request.target, has_room);
        node.unwrap_or_else(|| self.hash.node(request.target)).into()
    }
}
