//! `lru`.

use super::{Object, Order, Slot, lists::Lists};

#[derive(Default)]
pub(super) struct Lru(Lists<1>);

impl Order for Lru {
    fn insert(&mut self, slot: Slot, _: Object) {
        self.0.push_back(0, slot);
    }

    fn hit(&mut self, slot: Slot, _: Object) {
        self.0.move_to_back(0, slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn coldest(&self) -> Option<Slot> {
        self.0.front(0)
    }
}
