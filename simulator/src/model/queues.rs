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

/// A line of events that come in order of time.
#[derive(Clone, Copy)]
pub(super) enum Line {
    Decisions,
    Handoffs,
    /// The work of a CPU or of a disk.
    Server(usize),
}

/// Future events. Only the heads of the lines compete, so an event's cost depends on the size of
/// the cluster and not on the requests outstanding. A time is not negative, so its bits sort as its
/// value does.
pub(super) struct Events {
    pub now: f64,
    decisions: VecDeque<(u64, Job)>,
    handoffs: VecDeque<(u64, Job)>,
    servers: Vec<VecDeque<(u64, Job)>>,
    /// The heads of the servers' lines.
    heads: Least,
}

fn head(line: &VecDeque<(u64, Job)>) -> u64 {
    line.front().map_or(u64::MAX, |event| event.0)
}

impl Events {
    pub fn new(servers: usize) -> Self {
        let ((decisions, handoffs), heads) = (Default::default(), Least::new(servers, u64::MAX));
        Self { now: 0.0, decisions, handoffs, servers: vec![VecDeque::new(); servers], heads }
    }

    /// Wakes `job` at `time`, which is not before any other in this line.
    #[inline]
    pub fn push(&mut self, line: Line, time: f64, job: Job) {
        let line = match line {
            Line::Decisions => &mut self.decisions,
            Line::Handoffs => &mut self.handoffs,
            Line::Server(server) => {
                if self.servers[server].is_empty() {
                    self.heads.set(server, time.to_bits());
                }
                &mut self.servers[server]
            }
        };
        debug_assert!(time >= line.back().map_or(self.now, |last| f64::from_bits(last.0)));
        line.push_back((time.to_bits(), job));
    }

    /// Moves the clock to the next event, and gives its job.
    #[inline]
    pub fn pop(&mut self) -> Option<Job> {
        let (server, time) = self.heads.get();
        let (decision, handoff) = (head(&self.decisions), head(&self.handoffs));
        let (time, job) = if decision <= handoff.min(time) {
            self.decisions.pop_front()?
        } else if handoff <= time {
            self.handoffs.pop_front()?
        } else {
            let event = self.servers[server].pop_front()?;
            self.heads.set(server, head(&self.servers[server]));
            event
        };
        self.now = f64::from_bits(time);
        Some(job)
    }
}
