//! A request on the node that serves it: set-up, reads, transmission and teardown, in sequence.

use super::{Cluster, Job, Source, Step};

/// A larger object goes in this many steps, at the same cost, so that none can stall a run.
const MAX_STEPS: u64 = 256;

impl Cluster {
    /// Finds where the object comes from. A missed one takes its place in the cache at once, as a
    /// page does while it is read.
    pub(super) fn look_up(&mut self, node: usize, object: u32, size: u64) -> Source {
        if let Some(source) = self.look_up_globally(node, object, size) {
            return source;
        }
        let being_read = self.reads.contains_key(&(node as u16, object));
        if self.memory.request(node, object) {
            return if being_read { Source::SharedRead } else { Source::Memory };
        }
        let peer = self.memory.holder(object).map(|peer| peer as u16);
        let peer = peer.filter(|peer| !self.reads.contains_key(&(*peer, object)));
        if let Some(evicted) = self.memory.insert(node, object, size) {
            self.announce(node, self.policy.cached(self.target(object)));
            for object in evicted {
                self.announce(node, self.policy.evicted(self.target(object)));
            }
        }
        match peer {
            _ if being_read => Source::SharedRead,
            Some(peer) => Source::Peer(peer),
            None => {
                self.reads.insert((node as u16, object), Vec::new());
                Source::Disk
            }
        }
    }

    #[inline(always)]
    pub(super) fn set_up(&mut self, job: Job) {
        let Job { node, source, .. } = job;
        match source {
            Source::Memory => self.send(job, self.costs.setup),
            _ => self.after_computing(job, node, self.costs.setup, Step::Fetch),
        }
    }

    /// Gets the next block into this node's memory.
    pub(super) fn fetch(&mut self, job: Job) {
        match job.source {
            Source::Disk => self.read(job),
            Source::Peer(peer) => {
                self.after_computing(
                    job,
                    peer,
                    self.transmitting(self.next_bytes(job)),
                    Step::Send,
                );
            }
            Source::SharedRead if job.sent == 0 => {
                match self.reads.get_mut(&(self.reader(job.node, job.object), job.object)) {
                    Some(sharing) => sharing.push(job),
                    None => self.send(job, 0.0),
                }
            }
            Source::SharedRead | Source::Memory => self.send(job, 0.0),
        }
    }

    fn read(&mut self, job: Job) {
        let costs = self.costs;
        let bytes = self.next_bytes(job);
        let later_blocks = bytes.div_ceil(costs.block).saturating_sub((job.sent == 0).into());
        let work = if job.sent == 0 { costs.seek } else { 0.0 }
            + costs.block_seek * later_blocks as f64
            + costs.transfer * bytes as f64 / 4096.0;
        let disks = self.disks_per_node;
        let disk =
            usize::from(self.reader(job.node, job.object)) * disks + job.object as usize % disks;
        let done = self.disks[disk].serve(self.events.now, work);
        self.events.served_at(self.nodes.len() + disk, done, Job { step: Step::Send, ..job });
    }

    /// Sends the next block, after some `other` work.
    #[inline(always)]
    pub(super) fn send(&mut self, job: Job, other: f64) {
        let bytes = self.next_bytes(job);
        let job = Job { sent: job.sent + bytes, ..job };
        // Receiving from a peer costs as much as sending.
        let passes = if matches!(job.source, Source::Peer(_)) { 2.0 } else { 1.0 };
        let work = other + passes * self.transmitting(bytes);
        if job.sent < job.size {
            return self.after_computing(job, job.node, work, Step::Fetch);
        }
        self.after_computing(job, job.node, work + self.costs.teardown, Step::Finish);
        if job.source == Source::Disk {
            self.end_read(job.node, job.object);
        }
    }

    /// Lets the jobs go on that shared a read.
    fn end_read(&mut self, node: u16, object: u32) {
        let sharing = self.reads.remove(&(self.reader(node, object), object));
        sharing.into_iter().flatten().for_each(|job| self.send(job, 0.0));
    }

    pub(super) fn transmitting(&self, bytes: u64) -> f64 {
        self.costs.transmit * bytes as f64 / 512.0
    }

    fn next_bytes(&self, job: Job) -> u64 {
        let (block, left) = (self.costs.block, job.size - job.sent);
        if left <= block {
            left
        } else {
            left.min(job.size.div_ceil(MAX_STEPS).next_multiple_of(block))
        }
    }

    #[inline(always)]
    fn after_computing(&mut self, job: Job, node: u16, work: f64, next: Step) {
        let done = self.compute(node.into(), work);
        self.events.served_at(node.into(), done, Job { step: next, ..job });
    }
}
