//! Each policy against a plain model that scans a vector, and against published counts.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU64;

use handoff_cache::{Cache, Eviction, Options};
use proptest::prelude::*;

const CAPACITY: u64 = 200;

#[derive(Clone, Debug)]
enum Step {
    Request(u8, u64),
    Remove(u8),
    SetCount(u8, u64),
    EndPeriod,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let size = prop_oneof![4 => 0..40_u64, 2 => Just(16), 1 => 0..CAPACITY + 20];
    let step = prop_oneof![
        40 => (0..24_u8, size).prop_map(|(key, size)| Step::Request(key, size)),
        2 => (0..24_u8).prop_map(Step::Remove),
        2 => (0..24_u8, 0..9_u64).prop_map(|(key, count)| Step::SetCount(key, count)),
        1 => Just(Step::EndPeriod),
    ];
    prop::collection::vec(step, 0..250)
}

fn cache_with_manual_periods(eviction: Eviction, capacity: u64) -> Cache<u8, ()> {
    let mut options = Options::default();
    options.period = Some(NonZeroU64::MAX);
    Cache::with_options(eviction, capacity, options)
}

/// Whether the request hit, and what it evicted.
fn request(cache: &mut Cache<u8, ()>, key: u8, size: u64) -> (bool, Vec<u8>) {
    let mut evicted = Vec::new();
    let hit = cache.get(&key).is_some();
    if !hit {
        let _ = cache.insert(key, (), size, |entry| evicted.push(entry.key));
    }
    (hit, evicted)
}

#[derive(Default)]
struct Held {
    key: u8,
    size: u64,
    count: f64,
    floor: f64,
    in_main: bool,
}

/// `held` is in order of last use; for `s3-fifo`, of entry into either queue.
struct Model {
    eviction: Eviction,
    held: Vec<Held>,
    floor: f64,
    ghosts: VecDeque<u8>,
}

impl Model {
    fn worth(&self, held: &Held) -> f64 {
        let size = held.size as f64;
        // Aged counts are compared to 24 binary places.
        let coarse = |worth: f64| f64::from_bits(worth.to_bits() >> 28 << 28);
        match self.eviction {
            Eviction::LruSize => -size,
            Eviction::LruLog2Size => -size.log2().floor(),
            Eviction::Lfu => held.count,
            Eviction::LfuAging => coarse(held.count),
            Eviction::WeightedLfu => coarse(held.count / size.max(2.0).log2()),
            Eviction::Gds => held.floor + 1e6 / size.max(1.0),
            Eviction::Gdsf => held.floor + held.count * 1e6 / size.max(1.0),
            _ => 0.0,
        }
    }

    fn victim(&mut self, incoming: u64) -> usize {
        match self.eviction {
            Eviction::LruMin => (0..)
                .map(|halvings| incoming as f64 / 2_f64.powi(halvings))
                .find_map(|least| self.held.iter().position(|held| held.size as f64 >= least))
                .unwrap(),
            Eviction::S3Fifo => self.s3_fifo_victim(),
            _ => {
                let worths: Vec<f64> = self.held.iter().map(|held| self.worth(held)).collect();
                self.floor = worths.iter().copied().fold(f64::INFINITY, f64::min);
                worths.iter().position(|&worth| worth == self.floor).unwrap()
            }
        }
    }

    fn s3_fifo_victim(&mut self) -> usize {
        loop {
            let small: u64 = self.held.iter().filter(|h| !h.in_main).map(|h| h.size).sum();
            let main = small <= CAPACITY / 10 && self.held.iter().any(|held| held.in_main);
            let at = self.held.iter().position(|held| held.in_main == main).unwrap();
            let hits = self.held[at].count - 1.0;
            if hits == 0.0 {
                if !main {
                    self.ghosts.push_back(self.held[at].key);
                    self.ghosts.drain(..self.ghosts.len().saturating_sub(self.held.len()));
                }
                return at;
            }
            let held = self.held.remove(at);
            let count = if main { hits.min(3.0) } else { 1.0 };
            self.held.push(Held { count, in_main: true, ..held });
        }
    }

    fn request(&mut self, key: u8, size: u64) -> (bool, Vec<u8>) {
        if let Some(at) = self.held.iter().position(|held| held.key == key) {
            self.held[at].count += 1.0;
            self.held[at].floor = self.floor;
            if self.eviction != Eviction::S3Fifo {
                self.held[at..].rotate_left(1);
            }
            return (true, Vec::new());
        }
        let mut evicted = Vec::new();
        if size <= CAPACITY {
            let in_main = self.ghosts.contains(&key);
            while self.held.iter().map(|held| held.size).sum::<u64>() + size > CAPACITY {
                let at = self.victim(size);
                evicted.push(self.held.remove(at).key);
            }
            self.held.push(Held { key, size, count: 1.0, floor: self.floor, in_main });
        }
        (false, evicted)
    }
}

proptest! {
    #[test]
    fn policies_evict_what_their_plain_models_evict(steps in steps()) {
        for &eviction in Eviction::ALL {
            if matches!(eviction, Eviction::Random | Eviction::Static) {
                continue;
            }
            let aged = matches!(eviction, Eviction::LfuAging | Eviction::WeightedLfu);
            let mut cache = cache_with_manual_periods(eviction, CAPACITY);
            let mut model = Model { eviction, held: vec![], floor: 0.0, ghosts: VecDeque::new() };
            for step in &steps {
                match *step {
                    Step::Request(key, size) => {
                        let real = request(&mut cache, key, size);
                        prop_assert_eq!(real, model.request(key, size), "{}", eviction);
                    }
                    Step::Remove(key) => {
                        cache.remove(&key);
                        model.held.retain(|held| held.key != key);
                    }
                    Step::SetCount(key, count) => {
                        cache.set_count(&key, count);
                        if let Some(at) = model.held.iter().position(|h| aged && h.key == key) {
                            model.held[at].count = count as f64;
                            model.held[at..].rotate_left(1);
                        }
                    }
                    Step::EndPeriod => {
                        cache.end_period();
                        model.held.iter_mut().filter(|_| aged).for_each(|held| held.count /= 2.0);
                    }
                }
            }
        }
    }

    #[test]
    fn every_policy_accounts_for_each_byte_and_stays_within_its_capacity(steps in steps()) {
        for &eviction in Eviction::ALL {
            let mut cache = cache_with_manual_periods(eviction, CAPACITY);
            let mut held = BTreeMap::new();
            for step in &steps {
                match *step {
                    // With no lookup first, so that objects are also replaced.
                    Step::Request(key, size) => {
                        held.remove(&key);
                        let gone = |entry: handoff_cache::Entry<u8, ()>| {
                            assert_eq!(held.remove(&entry.key), Some(entry.size));
                        };
                        if cache.insert(key, (), size, gone).is_ok() {
                            held.insert(key, size);
                        }
                    }
                    Step::Remove(key) => {
                        prop_assert_eq!(cache.remove(&key).map(|e| e.size), held.remove(&key));
                    }
                    Step::SetCount(key, _) => {
                        prop_assert_eq!(cache.get(&key).is_some(), held.contains_key(&key));
                    }
                    Step::EndPeriod => cache.end_period(),
                }
                prop_assert_eq!((cache.len(), cache.used()), (held.len(), held.values().sum()));
                prop_assert!(cache.used() <= CAPACITY);
                prop_assert_eq!(cache.coldest().is_some(), !held.is_empty());
            }
        }
    }

    #[test]
    fn static_admits_and_keeps_exactly_the_plan_of_the_last_period(steps in steps()) {
        let size_of = |key: u8| 5 + u64::from(key) * 3;
        let mut cache = cache_with_manual_periods(Eviction::Static, CAPACITY);
        let mut plan: Option<BTreeSet<u8>> = None;
        let (mut counts, mut next) = (BTreeMap::<u8, f64>::new(), Vec::new());
        for step in &steps {
            match *step {
                Step::Request(key, _) => {
                    let fits = cache.used() + size_of(key) <= CAPACITY;
                    let (hit, evicted) = request(&mut cache, key, size_of(key));
                    let planned = |key| plan.as_ref().map(|plan| plan.contains(key));
                    let held = hit || planned(&key).unwrap_or(fits);
                    prop_assert_eq!(cache.peek(&key).is_some(), held);
                    prop_assert!(evicted.iter().all(|key| planned(key) == Some(false)));

                    *counts.entry(key).or_default() += 1.0;
                    next.retain(|&other| other != key);
                    next.push(key);
                    let worth = |key: &u8| counts[key] / size_of(*key) as f64;
                    next.sort_by(|a, b| worth(a).total_cmp(&worth(b)));
                    while next.iter().map(|&key| size_of(key)).sum::<u64>() > CAPACITY {
                        next.remove(0);
                    }
                }
                Step::Remove(key) => drop(cache.remove(&key)),
                Step::SetCount(..) | Step::EndPeriod => {
                    cache.end_period();
                    counts.clear();
                    plan = Some(next.drain(..).collect());
                }
            }
        }
    }
}

#[test]
fn random_picks_each_object_about_equally_often() {
    let mut victims = [0; 4];
    for seed in 0..2_000 {
        let mut options = Options::default();
        options.seed = seed;
        let mut cache = Cache::with_options(Eviction::Random, 4, options);
        for key in 0..5 {
            request(&mut cache, key, 1).1.iter().for_each(|&key| victims[key as usize] += 1);
        }
    }
    assert!(victims.iter().all(|count| (420..580).contains(count)), "{victims:?}");
}

#[test]
fn ageing_lets_a_former_favourite_go_where_lfu_keeps_it() {
    for (eviction, kept) in [(Eviction::Lfu, true), (Eviction::LfuAging, false)] {
        let mut cache = Cache::new(eviction, 2);
        (0..1_000).for_each(|_| drop(request(&mut cache, 0, 1)));
        (0..30_000).for_each(|turn| drop(request(&mut cache, 1 + (turn % 2) as u8, 1)));
        assert_eq!(cache.peek(&0).is_some(), kept, "{eviction}");
    }
}

#[test]
fn names_read_back_and_a_wrong_one_lists_the_right_ones() {
    for &eviction in Eviction::ALL {
        assert_eq!(eviction.to_string().parse(), Ok(eviction));
    }
    assert!("fifo".parse::<Eviction>().unwrap_err().to_string().contains("gdsf, s3-fifo"));
}

/// The counts that libCacheSim publishes for its CloudPhysics sample at 128 MiB.
#[test]
#[ignore = "needs the public logs, in the folder that HANDOFF_LOGS names"]
fn misses_equal_the_published_counts() {
    let folder = std::path::PathBuf::from(std::env::var_os("HANDOFF_LOGS").unwrap());
    let trace = std::fs::read_to_string(folder.join("cloudphysics.tr")).unwrap();
    let published = [(Eviction::Lru, 93_374), (Eviction::Lfu, 91_699), (Eviction::Gdsf, 89_068)];
    for (eviction, expected) in published {
        let mut cache = Cache::new(eviction, 128 << 20);
        let mut misses = 0;
        for line in trace.lines() {
            let fields: Vec<u64> = line.split(' ').map(|field| field.parse().unwrap()).collect();
            if cache.get(&fields[1]).is_none() {
                misses += 1;
                cache.insert(fields[1], (), fields[2], drop).unwrap();
            }
        }
        assert_eq!(misses, expected, "{eviction}");
    }
}
