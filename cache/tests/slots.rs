//! Vacant places in the tables count against the capacity.

use handoff_cache::{Cache, Eviction, Options};

#[test]
fn large_objects_do_not_get_the_room_that_the_tables_of_small_ones_keep() {
    let mut options = Options::default();
    options.slot_size = 4;
    let mut cache = Cache::with_options(Eviction::Lru, 1000, options);
    (0..100).for_each(|key| cache.insert(key, (), 10, drop).unwrap());
    assert!(cache.insert(100, (), 605, drop).is_err() && cache.len() == 100);
    (100..120).for_each(|key| cache.insert(key, (), 100, drop).unwrap());
    assert_eq!((cache.len(), cache.used()), (6, 600));
}
