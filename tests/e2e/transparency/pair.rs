//! Two back-ends, a known path for each, and connections that are known to start on the first.

use std::fs;

use handoff_cluster::config::Role;
use handoff_cluster::status::DistributorStatus;
use handoff_lab::{Cluster, Process, Recipe, wait_until};
use nix::sys::signal::Signal;

use super::wire::{self, Wire};

pub const B1: usize = 0;
pub const B2: usize = 1;
pub const NAMES: [&str; 2] = ["b1", "b2"];

pub struct Pair {
    pub cluster: Cluster,
    /// The path that each back-end is chosen for.
    pub paths: [String; 2],
}

impl Pair {
    pub fn start(recipe: Recipe) -> Self {
        let serve = toml::Table::from_iter([("upstream".into(), wire::SERVER.into())]);
        let recipe = recipe.backends(2).pages([]).set("serve", serve).set("limits.workers", 1);
        let cluster = recipe.set("dispatch.policy", "lb").start().unwrap();
        for name in NAMES {
            cluster.host(name).unwrap().enter(|| wire::serve(name)).unwrap();
        }
        let mut pair = Self { cluster, paths: Default::default() };
        pair.paths = NAMES.map(|name| {
            let is_its = |path: &String| {
                let mut wire = pair.connect();
                wire.send(format!("GET {path} HTTP/1.1\r\nHost: lab\r\n\r\n")).unwrap();
                wire.expect(b"") == name
            };
            (0..100).map(|number| format!("/{number}")).find(is_its).unwrap()
        });
        pair.wait_until_idle();
        pair
    }

    /// Waits until no connection and no entry is left.
    pub fn wait_until_idle(&self) {
        let idle =
            || [B1, B2].map(|node| self.report(node)).iter().all(|b| b.connections + b.flows == 0);
        wait_until("the back-ends to be idle", idle).unwrap();
    }

    /// A connection that b1's kernel has answered.
    pub fn connect(&self) -> Wire {
        self.connect_at(B1)
    }

    pub fn connect_at(&self, node: usize) -> Wire {
        let host = self.cluster.host(NAMES[node]).unwrap();
        let attempt = |_| {
            let stream = self.cluster.client().connect(self.cluster.service()).unwrap();
            let sockets =
                host.enter(|| fs::read_to_string("/proc/thread-self/net/tcp")).unwrap().unwrap();
            // Established, or still in its handshake.
            let port = stream.local_addr().unwrap().port();
            let is_there =
                [1, 3].iter().any(|state| sockets.contains(&format!(":{port:04X} 0{state} ")));
            is_there.then(|| Wire::new(stream))
        };
        (0..100).find_map(attempt).unwrap()
    }

    /// A request's head for a back-end's path. Each of `fields` ends with its line break.
    pub fn request(&self, method: &str, node: usize, fields: &str) -> String {
        format!("{method} {} HTTP/1.1\r\nHost: lab\r\n{fields}\r\n", self.paths[node])
    }

    pub fn get(&self, node: usize, size: usize) -> String {
        self.request("GET", node, &format!("X-Size: {size}\r\n"))
    }

    /// Asks for `node`'s path, checks the reply, and says who served it.
    #[track_caller]
    pub fn ask(&self, wire: &mut Wire, node: usize, size: usize) -> String {
        wire.send(self.get(node, size)).unwrap();
        wire.expect(&wire::noise(size))
    }

    pub fn report(&self, node: usize) -> DistributorStatus {
        let look = || {
            let answer = self.cluster.survey().unwrap().backends.remove(node);
            answer.status.ok_or(answer.error.unwrap_or_default())
        };
        handoff_lab::wait_for("a report", look).unwrap()
    }

    pub fn failures(&self, node: usize, reason: &str) -> u64 {
        self.report(node).handoff_failures.get(reason).copied().unwrap_or(0)
    }

    pub fn daemon(&self, node: usize) -> &Process {
        self.cluster.daemon(Role::Distributor, NAMES[node]).unwrap()
    }

    /// Stops a distributor's process, with all its threads.
    pub fn pause(&self, node: usize) {
        let daemon = self.daemon(node);
        daemon.signal(Signal::SIGSTOP).unwrap();
        let stopped = || {
            let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten();
            let mut states =
                threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat")));
            states.all(|state| state.contains(") T "))
        };
        wait_until("the distributor to stop", stopped).unwrap();
    }

    pub fn resume(&self, node: usize) {
        self.daemon(node).signal(Signal::SIGCONT).unwrap();
    }

    /// Waits until a back-end has a socket in this state with at least `bytes` to read.
    pub fn wait_for_unread(&self, node: usize, state: &str, bytes: usize) {
        let host = self.cluster.host(NAMES[node]).unwrap();
        let arrived = || {
            let sockets =
                String::from_utf8(host.run("ss", &["-Htn", "state", state]).unwrap()).unwrap();
            sockets
                .lines()
                .any(|line| line.split(' ').next().unwrap().parse().unwrap_or(0) >= bytes)
        };
        wait_until("bytes to arrive", arrived).unwrap();
    }

    /// How many moves and fetches `work` causes.
    pub fn count(&self, work: impl FnOnce()) -> (u64, u64) {
        let totals = || {
            let [first, second] = [B1, B2].map(|node| self.report(node));
            (first.received + second.received, first.forwarded + second.forwarded)
        };
        let before = totals();
        work();
        let after = totals();
        (after.0 - before.0, after.1 - before.1)
    }

    /// Runs a case on a new connection, which must move once.
    #[track_caller]
    pub fn moves(&self, case: impl FnOnce(&mut Wire)) {
        assert_eq!(self.count(|| case(&mut self.connect())), (1, 0), "moves and fetches");
    }
}
