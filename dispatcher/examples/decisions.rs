//! Measures each policy's cost per request.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use handoff_dispatcher::policy::{Kind, Load, Policy, Request, Tuning};
use handoff_dispatcher::{Layout, Target};

/// A stream of 100,000 targets whose popularity follows Zipf's law.
fn target(index: u64) -> Target {
    let uniform = (index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 11) as f64 / (1_u64 << 53) as f64;
    Target::new(100_000_f64.powf(uniform) as u64)
}

/// The time for a decision and its two changes of load, with 50 requests in progress per node.
fn cost(kind: Kind, nodes: usize, targets: &[Target]) -> Option<Duration> {
    let mut policy = Policy::new(kind, &Tuning::default(), &Layout::uniform(nodes)?);
    let (mut loads, mut in_progress) = (vec![0_u32; nodes], VecDeque::new());
    let start = Instant::now();
    for (index, target) in targets.iter().enumerate() {
        let now = Duration::from_micros(index as u64 * 10);
        let node = policy.decide(Request::new(*target, index % nodes), now).node;
        policy.cached(*target).into_iter().for_each(|news| policy.hear(node, news));
        in_progress.push_back(node);
        let ended = (in_progress.len() > 50 * nodes).then(|| in_progress.pop_front()).flatten();
        for (node, change) in [(node, 1)].into_iter().chain(ended.map(|node| (node, -1))) {
            loads[node] = loads[node].saturating_add_signed(change);
            let load = Load { requests: loads[node], bytes: u64::from(loads[node]) << 13 };
            policy.report(node, load, now).into_iter().for_each(|news| policy.hear(node, news));
        }
    }
    Some(start.elapsed() / targets.len() as u32)
}

fn main() {
    let targets: Vec<Target> = (0..1_000_000).map(target).collect();
    println!("ns per request   8 nodes  1024 nodes");
    for kind in Kind::ALL {
        let [few, many] = [8, 1024].map(|nodes| cost(kind, nodes, &targets).unwrap_or_default());
        println!("{kind:14}  {:8}  {:10}", few.as_nanos(), many.as_nanos());
    }
}
