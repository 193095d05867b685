//! Keeps an object that was on its way when it was invalidated from being stored.

use serde::{Deserialize, Serialize};

use super::Id;

/// Objects share this many fences. Sharing one costs at worst a store that is left out.
const STRIPES: usize = 16_384;

/// Taken before an object is sent for, and shown when it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ticket(u64);

/// For each stripe of objects, when one of them was last invalidated.
pub(crate) struct Fences {
    now: Ticket,
    all: Ticket,
    stripes: Box<[Ticket]>,
}

impl Default for Fences {
    fn default() -> Self {
        Self { now: Ticket(0), all: Ticket(0), stripes: vec![Ticket(0); STRIPES].into() }
    }
}

impl Fences {
    pub fn ticket(&self) -> Ticket {
        self.now
    }

    pub fn raise(&mut self, id: Id) {
        self.now.0 += 1;
        self.stripes[id.short() as usize % STRIPES] = self.now;
    }

    pub fn raise_all(&mut self) {
        self.now.0 += 1;
        self.all = self.now;
    }

    /// Whether the object has not been invalidated since the ticket was taken.
    pub fn admit(&self, id: Id, ticket: Ticket) -> bool {
        ticket >= self.all.max(self.stripes[id.short() as usize % STRIPES])
    }
}
