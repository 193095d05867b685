//! The clock, and everything that a request waits for.

use std::collections::VecDeque;

use super::Job;
use super::least::Least;

/// Something that does one piece of work at a time, in order of arrival.
#[derive(Clone, Copy, Default)]
pub(super) struct Server {
    free_at: f64,
    /// The seconds of work that it has been given.
    pub busy: f64,
}

impl Server {
    /// Takes on `work` that arrives `at` a time, and tells when that will be done.
    pub fn serve(&mut self, at: f64, work: f64) -> f64 {
        self.busy += work;
        self.free_at = self.free_at.max(at) + work;
        self.free_at
    }

    /// Takes on work that has arrived bit by bit since it last took any.
    pub fn catch_up(&mut self, work: f64) {
        self.busy += work;
        self.free_at += work;
    }
}

/// What happens next.
pub(super) enum Event {
    /// The oldest request that has no node yet gets one.
    Decision,
    Wake(Job),
}

/// Future events, in lines that are each in order of time. Only the heads of the lines compete, so
/// an event's cost depends on the size of the cluster and not on the requests outstanding. A time is
/// not negative, so its bits sort as its value does.
pub(super) struct Events {
    pub now: f64,
    decision: u64,
    handoffs: Line,
    /// The work of each CPU and of each disk.
    servers: Vec<Line>,
    heads: Least,
}

#[derive(Clone, Default)]
struct Line(VecDeque<(u64, Job)>);

impl Line {
    fn head(&self) -> u64 {
        self.0.front().map_or(NEVER, |event| event.0)
    }

    fn push(&mut self, time: f64, job: Job) {
        debug_assert!(self.0.back().is_none_or(|last| last.0 <= time.to_bits()));
        self.0.push_back((time.to_bits(), job));
    }

    fn pop(&mut self) -> Option<(u64, Event)> {
        let (time, job) = self.0.pop_front()?;
        if self.0.is_empty() {
            // This rewinds the ring, so that a quiet line stays in the processor's cache.
            self.0.clear();
        }
        Some((time, Event::Wake(job)))
    }
}

const NEVER: u64 = u64::MAX;

impl Events {
    pub fn new(servers: usize) -> Self {
        let (heads, servers) = (Least::new(servers, NEVER), vec![Line::default(); servers]);
        Self { now: 0.0, decision: NEVER, handoffs: Line::default(), servers, heads }
    }

    pub fn decide_at(&mut self, time: f64) {
        self.decision = time.to_bits();
    }

    pub fn handed_off_at(&mut self, time: f64, job: Job) {
        self.handoffs.push(time, job);
    }

    #[inline]
    pub fn served_at(&mut self, server: usize, time: f64, job: Job) {
        if self.servers[server].0.is_empty() {
            self.heads.set(server, time.to_bits());
        }
        self.servers[server].push(time, job);
    }

    /// Moves the clock to the next event.
    #[inline]
    pub fn pop(&mut self) -> Option<Event> {
        let ((server, time), handoff) = (self.heads.get(), self.handoffs.head());
        let (time, event) = if self.decision < handoff.min(time) {
            (std::mem::replace(&mut self.decision, NEVER), Event::Decision)
        } else if handoff < time {
            self.handoffs.pop()?
        } else {
            let event = self.servers[server].pop()?;
            self.heads.set(server, self.servers[server].head());
            event
        };
        // Times that agree to some twelve digits may come in either order.
        self.now = self.now.max(f64::from_bits(time));
        Some(event)
    }
}
