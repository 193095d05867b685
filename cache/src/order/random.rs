//! `random`.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Object, Order, Slot, put};

pub(super) struct Random {
    held: Vec<Slot>,
    places: Vec<u32>,
    rng: Xoshiro256PlusPlus,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self { held: Vec::new(), places: Vec::new(), rng: Xoshiro256PlusPlus::seed_from_u64(seed) }
    }
}

impl Order for Random {
    fn insert(&mut self, slot: Slot, _: Object) {
        put(&mut self.places, slot, self.held.len() as u32);
        self.held.push(slot);
    }

    fn hit(&mut self, _: Slot, _: Object) {}

    fn remove(&mut self, slot: Slot) {
        let place = self.places[slot as usize];
        self.held.swap_remove(place as usize);
        if let Some(&moved) = self.held.get(place as usize) {
            self.places[moved as usize] = place;
        }
    }

    fn coldest(&self) -> Option<Slot> {
        self.held.first().copied()
    }

    fn evict(&mut self, _: u64) -> Option<Slot> {
        let last = self.held.len().checked_sub(1)?;
        let slot = self.held[self.rng.random_range(0..=last)];
        self.remove(slot);
        Some(slot)
    }
}
