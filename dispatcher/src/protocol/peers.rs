//! The policies with no dispatcher: one node's decisions, and its exchange with its peers.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use handoff_cluster::config::{Config, Role};
use handoff_cluster::datagram::{Received, Receiver, Rejected, Returned, Sender, addressee};
use handoff_cluster::key::{Key, NoRandomness};
use lru::LruCache;

use super::Transmit;
use super::asker::Patience;
use super::roll::{Heard, Roll};
use super::wire::{self, Answer, Head, Note, PeerHead, Query, Report};
use crate::Target;
use crate::members::Members;
use crate::policy::{Kind, Load, News, Policy, Request, Style};

/// A target that is still being served is announced again after this time, in case of loss.
const REANNOUNCE: Duration = Duration::from_secs(10);
/// The most questions that wait for claims at once.
const MAX_QUESTIONS: usize = 1 << 14;

/// One call's circumstances.
pub(crate) struct Turn<T> {
    pub now: Duration,
    /// This node's load.
    pub report: Report,
    pub transmit: T,
}

pub(crate) enum Routed {
    Node(usize),
    /// The peers have been asked. The id comes out of [`Peers::settled`], unless the caller's
    /// patience ends first and it calls [`Peers::give_up`].
    Asked {
        id: u32,
        wait: Duration,
    },
    /// Too many questions are open.
    Refused,
}

pub(crate) struct Peers {
    me: usize,
    members: Members,
    policy: Policy,
    roll: Roll,
    receiver: Receiver,
    senders: Vec<Sender>,
    by_sender: HashMap<u64, usize>,
    closed: bool,
    /// What this node is taken to have cached, each with the time of its announcement.
    held: LruCache<Target, Duration>,
    /// The peers whose claims are waited for: those heard since they last failed to answer.
    prompt: Vec<bool>,
    questions: HashMap<u32, Question>,
    next_id: u32,
    patience: Patience,
    /// Questions that all have answered, each with the node to serve.
    pub settled: Vec<(u32, usize)>,
    body: Vec<u8>,
    datagram: Vec<u8>,
}

struct Question {
    target: Target,
    asked: Duration,
    waiting: Vec<usize>,
    /// The owner, and the node that it chose.
    claim: Option<(usize, usize)>,
}

impl Peers {
    pub fn new(
        config: &Config,
        key: &Key,
        members: Members,
        me: usize,
    ) -> Result<Self, NoRandomness> {
        let kind = config.dispatch.policy;
        let senders =
            members.addresses.iter().map(|to| Sender::new(key, Role::Distributor, to.ip()));
        let senders: Vec<Sender> = senders.collect::<Result<_, _>>()?;
        // HBD tracks only its local cache, which is one part in four.
        let held = config.tuning.cache_targets / if kind == Kind::Hbd { 4 } else { 1 };
        Ok(Self {
            me,
            policy: Policy::new(kind, &config.tuning, &members.layout),
            roll: Roll::new(&members),
            receiver: Receiver::new(key, Role::Distributor, members.addresses[me].ip())?,
            by_sender: senders.iter().map(Sender::id).zip(0..).collect(),
            senders,
            closed: false,
            held: LruCache::sparse(NonZeroUsize::new(held).unwrap_or(NonZeroUsize::MIN)),
            prompt: vec![false; members.len()],
            questions: HashMap::new(),
            next_id: 0,
            patience: Patience::new(config),
            settled: Vec::new(),
            body: Vec::new(),
            datagram: Vec::new(),
            members,
        })
    }

    fn send(&mut self, to: usize, notes: &[Note], turn: &mut Turn<impl Transmit>) {
        let fingerprint = self.members.fingerprint;
        let head = Head { fingerprint, from: self.me as u16, report: turn.report };
        let body = wire::encode(&PeerHead { head, closed: self.closed }, notes, &mut self.body);
        (turn.transmit)(
            self.members.addresses[to],
            self.senders[to].seal(body, &mut self.datagram),
        );
    }

    fn broadcast(&mut self, notes: &[Note], turn: &mut Turn<impl Transmit>) {
        for peer in 0..self.members.len() {
            if peer != self.me {
                self.send(peer, notes, turn);
            }
        }
    }

    /// Takes this node's load, and announces it if the policy wants that.
    pub fn load_changed(&mut self, turn: &mut Turn<impl Transmit>) {
        let Report { requests, bytes, .. } = turn.report.or_idle();
        if let Some(news) = self.policy.report(self.me, Load { requests, bytes }, turn.now) {
            self.policy.hear(self.me, news);
            self.closed = news == News::Closed;
            self.broadcast(&[], turn);
        }
    }

    pub fn heartbeat(&mut self, turn: &mut Turn<impl Transmit>) {
        self.roll.hear(self.me, turn.report, &mut self.policy);
        self.roll.advance(turn.now, &mut self.policy);
        self.broadcast(&[], turn);
    }

    /// Notes that this node is serving a target, which puts that in its cache.
    pub fn serving(&mut self, target: Target, turn: &mut Turn<impl Transmit>) {
        if self.policy.cached(target).is_none()
            || self.held.get(&target).is_some_and(|at| turn.now < *at + REANNOUNCE)
        {
            return;
        }
        match self.held.push(target, turn.now).filter(|old| old.0 != target) {
            Some((old, _)) => self.broadcast(&[Note::Cached(target), Note::Evicted(old)], turn),
            None => self.broadcast(&[Note::Cached(target)], turn),
        }
    }

    pub fn route(&mut self, target: Target, turn: &mut Turn<impl Transmit>) -> Routed {
        self.load_changed(turn);
        if self.policy.kind().style() == Style::Claimed {
            return self.ask(target, turn);
        }
        let request = Request::new(target, self.me).cached(self.held.get(&target).is_some());
        let decision = self.policy.decide(request, turn.now);
        if decision.copy {
            self.held.put(target, turn.now);
        }
        Routed::Node(decision.node)
    }

    /// Decides where the caller knows what this node has cached, and makes its own copies.
    pub fn decide(
        &mut self,
        target: Target,
        cached: bool,
        turn: &mut Turn<impl Transmit>,
    ) -> (usize, bool) {
        self.load_changed(turn);
        let decision = self.policy.decide(Request::new(target, self.me).cached(cached), turn.now);
        (decision.node, decision.copy)
    }

    fn ask(&mut self, target: Target, turn: &mut Turn<impl Transmit>) -> Routed {
        if self.questions.len() >= MAX_QUESTIONS {
            return Routed::Refused;
        }
        let pool = &self.members.layout.pools[self.members.layout.pool_of(target)];
        let asked = |node: &usize| self.prompt[*node] && self.roll.is_up(*node);
        let waiting: Vec<usize> = pool.iter().copied().filter(asked).collect();
        let claim = self.policy.claim(target).map(|node| (self.me, node));
        let question = Question { target, asked: turn.now, waiting, claim };
        if question.waiting.is_empty() {
            return Routed::Node(self.conclude(&question, turn));
        }
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        for peer in &question.waiting {
            self.send(*peer, &[Note::Ask(Query { id, target })], turn);
        }
        self.questions.insert(id, question);
        Routed::Asked { id, wait: self.patience.wait() }
    }

    /// The claimed node; or else the least loaded, which becomes the owner.
    fn conclude(&mut self, question: &Question, turn: &mut Turn<impl Transmit>) -> usize {
        let target = question.target;
        if let Some(node) =
            question.claim.map(|claim| claim.1).or_else(|| self.policy.claim(target))
        {
            return node;
        }
        let owner = self.policy.least(target);
        self.tell(owner, Note::Own(target), turn);
        owner
    }

    /// Stops waiting. Returns the node if some owner has claimed the request.
    pub fn give_up(&mut self, id: u32) -> Option<usize> {
        let question = self.questions.remove(&id)?;
        question.waiting.iter().for_each(|peer| self.prompt[*peer] = false);
        question.claim.map(|claim| claim.1)
    }

    /// Drops a question whose request is gone.
    pub fn forget(&mut self, id: u32) {
        self.questions.remove(&id);
    }

    fn tell(&mut self, node: usize, note: Note, turn: &mut Turn<impl Transmit>) {
        if node == self.me { self.take(node, note, turn) } else { self.send(node, &[note], turn) }
    }

    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        turn: &mut Turn<impl Transmit>,
    ) -> Result<(), Rejected> {
        if let Some(id) = addressee(datagram) {
            let peer = *self.by_sender.get(&id).ok_or(Rejected::Replay)?;
            if self.senders[peer].open(datagram)? == Returned::NewEpoch {
                self.send(peer, &[], turn);
            }
            return Ok(());
        }
        let body = match self.receiver.open(datagram)? {
            Received::Message(body, _) => body,
            Received::WrongEpoch(ticket) => {
                (turn.transmit)(source, self.receiver.notice(ticket, &mut self.datagram));
                return Ok(());
            }
        };
        let mut notes = Vec::new();
        let PeerHead { head, closed } = wire::decode(body, &mut notes)?;
        let from = self.members.node(head.fingerprint, head.from)?;
        if from == self.me {
            return Err(Rejected::Malformed);
        }
        self.prompt[from] = true;
        let heard = self.roll.hear(from, head.report, &mut self.policy);
        if heard != Heard::Older {
            let Report { requests, bytes, .. } = head.report.or_idle();
            self.policy.report(from, Load { requests, bytes }, turn.now);
            self.policy.hear(from, News::Load(requests));
            self.policy.hear(from, if closed { News::Closed } else { News::Open });
        }
        if heard == Heard::First {
            // Fetches the new peer's epoch now, rather than with a note that matters.
            self.send(from, &[], turn);
        }
        notes.into_iter().for_each(|note| self.take(from, note, turn));
        Ok(())
    }

    fn take(&mut self, from: usize, note: Note, turn: &mut Turn<impl Transmit>) {
        match note {
            Note::Cached(target) => self.policy.hear(from, News::Cached(target)),
            Note::Evicted(target) => self.policy.hear(from, News::Evicted(target)),
            Note::Own(target) => self.policy.set_owner(target, Some(self.me)),
            Note::Disown(target) => self.policy.set_owner(target, None),
            Note::Ask(Query { id, target }) => {
                self.load_changed(turn);
                let node = self.policy.claim(target).map(|node| node as u16);
                self.send(from, &[Note::Claim(Answer { id, node })], turn);
            }
            Note::Claim(answer) => self.take_claim(from, answer, turn),
        }
    }

    fn take_claim(
        &mut self,
        from: usize,
        Answer { id, node }: Answer,
        turn: &mut Turn<impl Transmit>,
    ) {
        let Some(mut question) = self.questions.remove(&id) else { return };
        let valid = |node: &usize| self.members.layout.may_serve(*node, question.target);
        if let Ok(seat) = question.waiting.binary_search(&from) {
            question.waiting.remove(seat);
            if let Some(claim) = node.map(usize::from).filter(valid).map(|node| (from, node)) {
                // Two first requests at once can make two owners. Every asker keeps the same one.
                if let Some(other) = question.claim {
                    self.tell(claim.max(other).0, Note::Disown(question.target), turn);
                }
                question.claim = Some(question.claim.map_or(claim, |other| claim.min(other)));
            }
        }
        if question.waiting.is_empty() {
            self.patience.measure(turn.now.saturating_sub(question.asked), turn.now);
            let node = self.conclude(&question, turn);
            self.settled.push((id, node));
        } else {
            self.questions.insert(id, question);
        }
    }
}
