//! `lru-min`, as a treap in order of last use. Each node knows the largest size beneath it, which
//! leads in O(log n) to the oldest object of at least any size.

use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Object, Order, Slot, put};

type Tree = Option<Slot>;

#[derive(Clone, Copy, Default)]
struct Node {
    used_at: u64,
    size: u64,
    largest: u64,
    /// Random, and above the children's: this keeps the tree shallow.
    height: u32,
    older: Tree,
    newer: Tree,
}

pub(super) struct LruMin {
    nodes: Vec<Node>,
    root: Tree,
    clock: u64,
    rng: Xoshiro256PlusPlus,
}

impl Default for LruMin {
    fn default() -> Self {
        Self { nodes: Vec::new(), root: None, clock: 0, rng: Xoshiro256PlusPlus::seed_from_u64(0) }
    }
}

impl LruMin {
    fn largest(&self, tree: Tree) -> Option<u64> {
        tree.map(|slot| self.nodes[slot as usize].largest)
    }

    fn with_children(&mut self, slot: Slot, older: Tree, newer: Tree) -> Tree {
        let beneath = self.largest(older).max(self.largest(newer)).unwrap_or(0);
        let node = &mut self.nodes[slot as usize];
        *node = Node { older, newer, largest: beneath.max(node.size), ..*node };
        Some(slot)
    }

    /// Joins two trees, where all of the first is older than all of the second.
    fn join(&mut self, older: Tree, newer: Tree) -> Tree {
        let (Some(left), Some(right)) = (older, newer) else { return older.or(newer) };
        let (a, b) = (self.nodes[left as usize], self.nodes[right as usize]);
        if a.height > b.height {
            let rest = self.join(a.newer, newer);
            self.with_children(left, a.older, rest)
        } else {
            let rest = self.join(older, b.older);
            self.with_children(right, rest, b.newer)
        }
    }

    fn without(&mut self, tree: Tree, used_at: u64) -> Tree {
        let slot = tree?;
        let Node { mut older, mut newer, used_at: here, .. } = self.nodes[slot as usize];
        match used_at.cmp(&here) {
            std::cmp::Ordering::Equal => return self.join(older, newer),
            std::cmp::Ordering::Less => older = self.without(older, used_at),
            std::cmp::Ordering::Greater => newer = self.without(newer, used_at),
        }
        self.with_children(slot, older, newer)
    }

    fn oldest_of_at_least(&self, size: u64) -> Option<Slot> {
        let mut slot = self.root?;
        loop {
            let node = &self.nodes[slot as usize];
            slot = match node.older {
                Some(older) if self.nodes[older as usize].largest >= size => older,
                _ if node.size >= size => return Some(slot),
                _ => node.newer?,
            };
        }
    }
}

impl Order for LruMin {
    fn insert(&mut self, slot: Slot, Object { size, .. }: Object) {
        self.clock += 1;
        let height = self.rng.next_u32();
        let node = Node { used_at: self.clock, size, largest: size, height, ..Node::default() };
        put(&mut self.nodes, slot, node);
        self.root = self.join(self.root, Some(slot));
    }

    fn hit(&mut self, slot: Slot, object: Object) {
        self.remove(slot);
        self.insert(slot, object);
    }

    fn remove(&mut self, slot: Slot) {
        self.root = self.without(self.root, self.nodes[slot as usize].used_at);
    }

    fn coldest(&self) -> Option<Slot> {
        self.oldest_of_at_least(0)
    }

    fn evict(&mut self, incoming: u64) -> Option<Slot> {
        let largest = self.largest(self.root)?;
        let mut least = incoming;
        while least > largest {
            // Half of an odd size lies between two sizes; "at least half" is the upper one.
            least = if least == 1 { 0 } else { least.div_ceil(2) };
        }
        self.oldest_of_at_least(least).inspect(|&slot| self.remove(slot))
    }
}
