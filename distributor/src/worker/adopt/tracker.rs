//! Follows adopted connections to their end, since each counts as load until then.
//!
//! The gate removes a connection's entry when the server closes it. Entries are looked at less and
//! less often as they age, so that short connections are noticed at once and long ones cost little.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use handoff_dispatcher::{InProgress, Target};
use handoff_user::Adopted;
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::worker::connection::{Busy, Connection};
use crate::worker::{View, Worker};

/// The age at the first look.
const FIRST_LOOK: Duration = Duration::from_micros(500);
/// How often entries are looked at while no new connection prompts it: at least, and at most.
const TICK: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));
/// From this age the socket is looked for too, since a reset or a timeout leaves the entry.
const THOROUGH: Duration = Duration::from_millis(100);
/// With many connections, each adds this much to the longest time between two looks.
const PER_CONNECTION: Duration = Duration::from_micros(100);
/// The pauses between offers of bytes to a socket that has no room double up to this.
const FEED_PAUSE: Duration = Duration::from_millis(50);

struct Tracked {
    adopted: Adopted,
    since: Instant,
    _load: InProgress,
    _connection: Connection,
}

#[derive(Default)]
pub struct Tracker {
    /// By the time of the next look, and a number that keeps the keys apart.
    due: RefCell<BTreeMap<(Instant, u64), Tracked>>,
    numbers: Cell<u64>,
    added: Notify,
}

/// Counts a connection that the server has just been given.
pub fn add(connection: Connection, mut adopted: Adopted, view: &View, target: Target) {
    let (worker, load) = (connection.worker.clone(), view.router.begin(target));
    worker.stats().served.add();
    worker.stats().adopted.add();
    if worker.node.gate.feed(&mut adopted) {
        return watch(&worker, connection, adopted, load);
    }
    spawn_local(async move {
        // A stop waits for this, since nobody else has those bytes.
        let (_busy, mut pause) = (Busy::new(worker.stats()), Duration::from_millis(1));
        while !worker.node.gate.feed(&mut adopted) {
            sleep(pause).await;
            pause = (2 * pause).min(FEED_PAUSE);
        }
        watch(&worker, connection, adopted, load);
    });
}

fn watch(worker: &Worker, connection: Connection, adopted: Adopted, load: InProgress) {
    let (tracker, since) = (&worker.tracker, Instant::now());
    look(worker, since);
    let mut due = tracker.due.borrow_mut();
    let key = (since + FIRST_LOOK, tracker.numbers.replace(tracker.numbers.get() + 1));
    due.insert(key, Tracked { adopted, since, _load: load, _connection: connection });
    tracker.added.notify_one();
}

/// Looks at the entries that are due, and says when the next one is.
fn look(worker: &Worker, now: Instant) -> Option<Instant> {
    let mut due = worker.tracker.due.borrow_mut();
    let longest = TICK.1.max(PER_CONNECTION * due.len() as u32);
    while let Some(entry) = due.first_entry().filter(|entry| entry.key().0 <= now) {
        let ((_, number), tracked) = entry.remove_entry();
        let age = now - tracked.since;
        if !worker.node.gate.has_ended(&tracked.adopted, age >= THOROUGH).unwrap_or(false) {
            due.insert((now + age.clamp(FIRST_LOOK, longest), number), tracked);
        }
    }
    due.first_key_value().map(|((next, _), _)| *next)
}

/// Runs for the worker's life. The first worker takes on what an earlier process left.
pub async fn track(worker: Rc<Worker>) {
    if worker.number == 0 {
        let left = worker
            .node
            .gate
            .adopted()
            .inspect_err(|error| tracing::warn!(%error, "cannot list adopted connections"));
        for adopted in left.unwrap_or_default() {
            let load = worker.view().router.begin(Target::new(0));
            watch(&worker, Connection::new(&worker, adopted.flow(), None), adopted, load);
        }
    }
    loop {
        let now = Instant::now();
        match look(&worker, now) {
            Some(next) => sleep((next - now).clamp(TICK.0, TICK.1)).await,
            None => worker.tracker.added.notified().await,
        }
    }
}
