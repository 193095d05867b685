//! The global object space in the model.

use handoff_simulator::{Run, Sweep, Zipf};

fn run(policy: &str, cooperate: bool, n_chance: u8) -> Run {
    let mut zipf = Zipf::default();
    (zipf.requests, zipf.objects, zipf.spread) = (4_000, 300, 0.0);
    let mut sweep = Sweep::default();
    (sweep.policies, sweep.nodes) = (vec![policy.parse().unwrap()], vec![4]);
    (sweep.evictions, sweep.caches) =
        (vec!["weighted-lfu".parse().unwrap()], vec![zipf.size * 100]);
    (sweep.cooperate, sweep.n_chance, sweep.concurrency) = (cooperate, n_chance, Some(8));
    sweep.run(&zipf.generate().unwrap(), |_| {}).unwrap().remove(0)
}

#[test]
fn peers_answer_some_of_what_the_disks_did() {
    let [alone, together, chances] =
        [(false, 0), (true, 0), (true, 2)].map(|(c, n)| run("wrr", c, n));
    assert!(alone.peer_hits == 0 && together.peer_hits > 0 && together.requests == 4_000);
    assert!(together.disk_reads < alone.disk_reads && together.throughput > alone.throughput);
    assert!(together.n_chance_hits == 0 && chances.n_chance_hits > 0);
    assert_eq!(chances, run("wrr", true, 2));
    assert_eq!(run("hbd", true, 2).requests, 4_000);
}
