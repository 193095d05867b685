//! Finds the least loaded of a pool's nodes without a scan.

/// One turn of a node of weight 1, on the clock that rotates ties.
const TURN: u64 = 1 << 32;

const SEAT_BITS: u32 = 16;
const TURN_BITS: u32 = 64;
const DOWN: u64 = 1 << 47;

/// A tournament tree over seats, ordered by being up, then by load, then by whose turn it is.
///
/// Turns come in proportion to weight (stride scheduling), so an idle pool is a weighted round-robin.
pub(super) struct Ranking {
    /// Entry 1 is the root, and the second half are the leaves. Each is the least key below it; a
    /// key packs load, turn and seat, in that order of significance.
    tree: Vec<u128>,
    strides: Vec<u64>,
    /// The latest turn taken.
    clock: u64,
}

fn key(load: u64, turn: u64, seat: usize) -> u128 {
    (u128::from(load) << TURN_BITS | u128::from(turn)) << SEAT_BITS | seat as u128
}

fn parts(key: u128) -> (u64, u64, usize) {
    ((key >> (TURN_BITS + SEAT_BITS)) as u64, (key >> SEAT_BITS) as u64, usize::from(key as u16))
}

impl Ranking {
    pub fn new(weights: impl Iterator<Item = u32>) -> Self {
        let strides: Vec<u64> = weights.map(|weight| TURN / u64::from(weight)).collect();
        let mut ranking = Self { tree: vec![0; 2 * strides.len()], strides, clock: 0 };
        for seat in 0..ranking.strides.len() {
            ranking.put(0, 0, seat);
        }
        ranking
    }

    pub fn set(&mut self, seat: usize, load: u64, up: bool) {
        let (_, turn, _) = parts(self.tree[self.strides.len() + seat]);
        self.put(load.min(DOWN - 1) | if up { 0 } else { DOWN }, turn, seat);
    }

    /// The least loaded seat.
    pub fn least(&self) -> usize {
        parts(self.tree[1]).2
    }

    /// The least loaded seat, which thereby has had its turn.
    pub fn take(&mut self) -> usize {
        if self.clock > u64::MAX - 2 * TURN {
            self.rewind();
        }
        let (load, turn, seat) = parts(self.tree[1]);
        self.clock = self.clock.max(turn);
        self.put(load, self.clock + self.strides[seat], seat);
        seat
    }

    fn rewind(&mut self) {
        for seat in 0..self.strides.len() {
            let (load, turn, _) = parts(self.tree[self.strides.len() + seat]);
            self.put(load, turn.saturating_sub(self.clock), seat);
        }
        self.clock = 0;
    }

    fn put(&mut self, load: u64, turn: u64, seat: usize) {
        let (mut at, mut least) = (self.strides.len() + seat, key(load, turn, seat));
        while at > 0 && self.tree[at] != least {
            self.tree[at] = least;
            least = least.min(self.tree[at ^ 1]);
            at /= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn turns_go_on_when_the_clock_runs_out() {
        let mut ranking = Ranking::new([1; 3].into_iter());
        ranking.clock = u64::MAX - 5 * TURN;
        let seats: Vec<usize> = (0..30).map(|_| ranking.take()).collect();
        assert_eq!(seats, [0, 1, 2].repeat(10));
    }

    proptest! {
        #[test]
        fn the_tree_agrees_with_a_scan(
            seats in 1..20_usize,
            changes in prop::collection::vec((0..20_usize, 0..5_u64, any::<bool>()), 0..100),
        ) {
            let mut ranking = Ranking::new((0..seats).map(|_| 1));
            let mut plain = vec![(false, 0); seats];
            for (seat, load, up) in changes {
                ranking.set(seat % seats, load, up);
                plain[seat % seats] = (!up, load);
                prop_assert_eq!(Some(&plain[ranking.take()]), plain.iter().min());
            }
        }
    }
}
