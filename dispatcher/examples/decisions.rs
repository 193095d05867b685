//! Measures each policy's cost per request, and a dispatcher's rate over loopback UDP.

use std::collections::VecDeque;
use std::error::Error;
use std::fmt::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use handoff_cluster::config::Config;
use handoff_cluster::key::Key;
use handoff_dispatcher::policy::{Kind, Load, Policy, Request, Tuning};
use handoff_dispatcher::{Dispatcher, Layout, Router, Routing, Target};
use tokio::runtime::Builder;
use tokio::task::{LocalSet, spawn_local};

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

fn over_udp() -> Result<(), Box<dyn Error>> {
    let mut text = String::from(
        "service = { vips = ['127.74.0.100'], key_file = 'unused' }\nserve.root = 'unused'\n\
         dispatcher = [{ name = 'd1', address = '127.74.0.99' }]\n",
    );
    for node in 1..=4 {
        write!(text, "[[backend]]\nname = 'b{node}'\naddress = '127.74.0.{node}'\n")?;
    }
    let (config, key) = (Config::parse(&text, "example.toml")?, Key::generate()?);
    let dispatcher = Arc::new(Dispatcher::bind(&config, &key, 0)?);
    let (running, runtime) =
        (dispatcher.clone(), Builder::new_current_thread().enable_all().build()?);
    std::thread::spawn(move || runtime.block_on(running.run()));

    LocalSet::new().block_on(&Builder::new_current_thread().enable_all().build()?, async {
        for other in 1..4 {
            spawn_local(Routing::new(&config, &key, other)?.run());
        }
        let routing = Routing::new(&config, &key, 0)?;
        let router = Rc::new(Router::new(routing.clone())?);
        println!("\nqueries at once  decisions/s  fallbacks");
        for clients in [1, 16, 256] {
            let (before, fallbacks) = (dispatcher.status().decisions, routing.fallbacks());
            let start = Instant::now();
            let client = |client: u64| {
                let router = router.clone();
                spawn_local(async move {
                    for index in (client << 32..).take_while(|_| start.elapsed().as_secs() < 1) {
                        router.route(target(index)).await;
                    }
                })
            };
            for task in (0..clients).map(client).collect::<Vec<_>>() {
                task.await?;
            }
            let rate =
                (dispatcher.status().decisions - before) as f64 / start.elapsed().as_secs_f64();
            println!("{clients:15}  {rate:11.0}  {:9}", routing.fallbacks() - fallbacks);
        }
        Ok(())
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let targets: Vec<Target> = (0..1_000_000).map(target).collect();
    println!("ns per request   8 nodes  1024 nodes");
    for kind in Kind::ALL {
        let [few, many] = [8, 1024].map(|nodes| cost(kind, nodes, &targets).unwrap_or_default());
        println!("{kind:14}  {:8}  {:10}", few.as_nanos(), many.as_nanos());
    }
    over_udp()
}
