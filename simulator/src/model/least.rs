//! The least of a fixed number of changing values.

/// A tournament tree. Entry 1 is the root and the second half are the leaves.
///
/// An entry is a value whose lowest bits have given way to its seat: 11 of them for 2,048 seats.
/// Values that differ only there are a tie, which goes to the lowest seat.
pub(super) struct Least {
    tree: Vec<u64>,
    seat_mask: u64,
}

impl Least {
    pub fn new(seats: usize, value: u64) -> Self {
        let seat_mask = seats.next_power_of_two() as u64 - 1;
        let mut least = Self { tree: vec![u64::MAX; 2 * seats], seat_mask };
        (0..seats).for_each(|seat| least.set(seat, value));
        least
    }

    /// The seat with the least value, and that value without its lowest bits.
    pub fn get(&self) -> (usize, u64) {
        ((self.tree[1] & self.seat_mask) as usize, self.tree[1] & !self.seat_mask)
    }

    pub fn set(&mut self, seat: usize, value: u64) {
        let (mut at, mut least) =
            (self.tree.len() / 2 + seat, value & !self.seat_mask | seat as u64);
        // Stopping where nothing changes would cost more in wrong guesses than it saves.
        while at > 0 {
            self.tree[at] = least;
            least = least.min(self.tree[at ^ 1]);
            at /= 2;
        }
    }
}
