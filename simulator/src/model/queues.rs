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
#[derive(Clone, Copy)]
pub(super) enum Event {
    /// The oldest request that has no node yet gets one.
    Decision,
    /// The first job in this line wakes.
    Wake(usize),
}

/// Future events, in lines that are each in order of time. Only the heads of the lines compete, so
/// an event's cost depends on the size of the cluster and not on the requests outstanding. A time is
/// not negative, so its bits sort as its value does.
pub(super) struct Events {
    pub now: f64,
    decision: u64,
    /// The work of each CPU and of each disk, and last the handoffs.
    lines: Vec<Line>,
    /// Of all lines but the last.
    heads: Least,
}

#[derive(Clone, Default)]
struct Line(VecDeque<(u64, Job)>);

impl Line {
    fn head(&self) -> u64 {
        self.0.front().map_or(NEVER, |event| event.0)
    }

    #[inline(always)]
    fn push(&mut self, time: f64, job: Job) {
        debug_assert!(self.0.back().is_none_or(|last| last.0 <= time.to_bits()));
        self.0.push_back((time.to_bits(), job));
    }
}

const NEVER: u64 = u64::MAX;

impl Events {
    pub fn new(servers: usize) -> Self {
        let (heads, lines) = (Least::new(servers, NEVER), vec![Line::default(); servers + 1]);
        Self { now: 0.0, decision: NEVER, lines, heads }
    }

    fn handoffs(&self) -> usize {
        self.lines.len() - 1
    }

    pub fn decide_at(&mut self, time: f64) {
        self.decision = time.to_bits();
    }

    #[inline(always)]
    pub fn handed_off_at(&mut self, time: f64, job: Job) {
        let line = self.handoffs();
        self.lines[line].push(time, job);
    }

    #[inline(always)]
    pub fn served_at(&mut self, server: usize, time: f64, job: Job) {
        if self.lines[server].0.is_empty() {
            self.heads.set(server, time.to_bits());
        }
        self.lines[server].push(time, job);
    }

    /// Moves the clock to the next event.
    #[inline(always)]
    pub fn advance(&mut self) -> Option<Event> {
        let ((server, served), handoff) = (self.heads.get(), self.lines[self.handoffs()].head());
        let (time, event) = if self.decision < handoff.min(served) {
            (std::mem::replace(&mut self.decision, NEVER), Event::Decision)
        } else {
            let line = if handoff < served { self.handoffs() } else { server };
            (self.lines[line].0.front()?.0, Event::Wake(line))
        };
        // Times that agree to some twelve digits may come in either order.
        self.now = self.now.max(f64::from_bits(time));
        Some(event)
    }

    /// Takes the job that wakes. Carried inside an [`Event`], it would be copied piece by piece.
    #[inline(always)]
    pub fn take(&mut self, line: usize) -> Job {
        let jobs = &mut self.lines[line].0;
        let job = jobs[0].1;
        if jobs.len() == 1 {
            // This rewinds the ring, so that a quiet line stays in the processor's cache.
            jobs.clear();
        } else {
            jobs.pop_front();
        }
        if line != self.handoffs() {
            self.heads.set(line, self.lines[line].head());
        }
        job
    }
}
