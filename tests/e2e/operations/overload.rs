//! More clients than a back-end has room for.

use std::net::TcpStream;

use handoff_cluster::config::Role;
use handoff_lab::{Load, wait_until};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::*;
use crate::support::{exchange, recipe};

const REQUEST: &[u8] = b"GET /0.bin HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n";

/// Clients that begin a request and never end it.
fn slow_clients(cluster: &Cluster, count: usize) -> Vec<TcpStream> {
    let connect = |_| {
        let mut stream = TcpStream::connect(cluster.service()).unwrap();
        stream.write_all(b"GET /0.bin HTTP/1.1\r\nHo").unwrap();
        stream
    };
    cluster.client().enter(|| (0..count).map(connect).collect()).unwrap()
}

fn recovers(cluster: &Cluster) {
    cluster.settled().unwrap();
    let load = Load::new(cluster.service(), cluster.site().pages()).concurrency(4);
    load.run(cluster.client()).unwrap().all_correct().unwrap();
}

#[test]
fn ten_thousand_slow_clients_cost_little_and_the_excess_is_refused_at_once() {
    let most = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    // Other tests of this process need descriptors too.
    let crowd = (most as usize / 2).min(10_000);
    let recipe = recipe().backends(1).set("limits.connections", crowd as i64);
    let cluster = recipe.set("limits.head_timeout", "10m").start().unwrap();
    let pid = cluster.daemon(Role::Distributor, "b1").unwrap().pid();
    let resident = || {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    };
    let (before, clients) = (resident(), slow_clients(&cluster, crowd));
    wait_until("all to be accepted", || backend(&cluster, "b1").connections == crowd as u64)
        .unwrap();
    let each = resident().saturating_sub(before) / crowd;
    eprintln!("{crowd} slow clients took {each} bytes each");
    assert!(each < 16 << 10);
    assert!(exchange(&cluster, REQUEST).starts_with("HTTP/1.1 503 "));
    assert_eq!(backend(&cluster, "b1").refused["overloaded"], 1);
    drop(clients);
    recovers(&cluster);
}

#[test]
fn a_distributor_that_is_short_of_descriptors_refuses_and_recovers() {
    let folder = tempfile::tempdir().unwrap();
    let limited = installing::script(
        folder.path(),
        "limited",
        &format!("exec prlimit --nofile=300 '{BINARY}' \"$@\""),
    );
    let recipe = Cluster::builder(limited).backends(1).set("limits.workers", 2);
    let cluster = recipe.set("limits.head_timeout", "10m").start().unwrap();
    let clients = slow_clients(&cluster, 600);
    // It keeps enough to answer on its control port, and never leaves a client in the queue.
    wait_until("all to be accepted", || backend(&cluster, "b1").accepted == 600).unwrap();
    let refused = backend(&cluster, "b1").refused;
    assert!(refused["overloaded"] > 0 && !refused.contains_key("accept_failed"), "{refused:?}");
    drop(clients);
    recovers(&cluster);
}
