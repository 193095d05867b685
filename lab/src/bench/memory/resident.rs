//! How much memory a full cache and a full store really take.

use handoff_cluster::config::Role;
use serde::Serialize;

use super::{Plan, failed, locality};
use crate::{Cluster, Load, Origin, Page, Process, Result, StoreClient};

/// The least and the greatest size in each phase. A change of sizes is what fragments a heap.
const PHASES: [(u64, u64); 4] = [(50, 500), (1_000, 40_000), (50_000, 900_000), (500, 4_000)];
/// Each phase brings this many times the size.
const OVERFLOW: f64 = 1.5;
const CONNECTIONS: usize = 8;

/// One daemon's resident memory, in bytes.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Resident {
    /// `cache` or `store`.
    pub daemon: &'static str,
    /// The configured size.
    pub size: u64,
    /// Before the first request.
    pub idle: u64,
    /// The most at any time.
    pub peak: u64,
}

/// Distinct objects that overflow `size` in each phase, where each also takes `overhead`.
fn objects(size: u64, overhead: u64) -> Vec<Page> {
    let mut pages = Vec::new();
    for (least, most) in PHASES {
        let mut bytes = 0;
        while (bytes as f64) < OVERFLOW * size as f64 {
            let own = (least + pages.len() as u64 * 104_729 % (most - least)).min(size / 8);
            pages.push(Page { path: format!("/{}/{own}", pages.len()), size: own });
            bytes += own + overhead;
        }
    }
    pages
}

pub(super) fn run(plan: &Plan<'_>) -> Result<Vec<Resident>> {
    let size = plan.requests << 10;
    let recipe = Origin::behind(Cluster::builder(plan.binary)).backends(1).pages([]);
    // A policy that favours small objects would keep the first phase's, and be easy on the heap.
    let recipe = recipe.set("cache.size", format!("{size}B")).set("cache.eviction", "lru");
    let cluster =
        recipe.set("store.size", format!("{size}B")).set("store.copies_percent", 0).start()?;
    let measure = |daemon, process: &Process, fill: &dyn Fn() -> Result<()>| -> Result<Resident> {
        let idle = process.memory("VmRSS")?;
        fill()?;
        Ok(Resident { daemon, size, idle, peak: process.memory("VmHWM")? })
    };

    let _origin = locality::origin(&cluster, |_, _| {})?;
    let cache = measure("cache", cluster.daemon(Role::Distributor, "b1")?, &|| {
        let pages = objects(size, 350);
        let load = Load::new(cluster.service(), &pages).concurrency(CONNECTIONS);
        load.run(cluster.client())?.all_correct().map(drop)
    })?;
    let store = measure("store", &cluster.start_store("b1")?, &|| {
        let connect = |_| StoreClient::new(cluster.host("b1")?, cluster.config().store.listen);
        let mut clients = (0..CONNECTIONS).map(connect).collect::<Result<Vec<_>>>()?;
        for (turn, pages) in objects(size, 200).chunks(32).enumerate() {
            let set = |Page { path, size }: &Page| {
                format!("set {path} 0 0 {size} noreply\r\n{}\r\n", "x".repeat(*size as usize))
            };
            clients[turn % CONNECTIONS]
                .say(&(pages.iter().map(set).collect::<String>() + "version"))?;
        }
        match clients[0].stat("evictions")? {
            0 => Err(failed("the store never filled")),
            _ => Ok(()),
        }
    })?;
    Ok(vec![cache, store])
}
