//! The least of a fixed number of changing values.

/// A tournament tree. Entry 1 is the root and the second half are the leaves. An entry is a value
/// with its seat below it, so ties go to the lowest seat.
pub(super) struct Least(Vec<u128>);

impl Least {
    pub fn new(seats: usize, value: u64) -> Self {
        let mut least = Self(vec![u128::MAX; 2 * seats]);
        (0..seats).for_each(|seat| least.set(seat, value));
        least
    }

    /// The seat with the least value, and that value.
    pub fn get(&self) -> (usize, u64) {
        (self.0[1] as usize, (self.0[1] >> 64) as u64)
    }

    pub fn set(&mut self, seat: usize, value: u64) {
        let (mut at, mut least) = (self.0.len() / 2 + seat, u128::from(value) << 64 | seat as u128);
        // Stopping where nothing changes would cost more in wrong guesses than it saves.
        while at > 0 {
            self.0[at] = least;
            least = least.min(self.0[at ^ 1]);
            at /= 2;
        }
    }
}
