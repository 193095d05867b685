//! One client's connection on this node: routes each request, and serves, moves or fetches.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use handoff_cluster::config::KeepAlive;
use handoff_dispatcher::Target;
use handoff_user::{Flow, Path};

use super::handoff::{self, Departure};
use super::keep_alive::{Way, busy};
use super::steer::Ticket;
use super::{View, Worker};
use crate::client::{Client, Served};
use crate::http::{Request, Status};
use crate::stats::Stats;

/// Counts against the node's limit while it exists.
pub struct Connection {
    pub worker: Rc<Worker>,
    pub ticket: Rc<Ticket>,
    /// The node's connections when this one began, itself included.
    rank: usize,
}

/// A request that a stop waits for.
pub struct Busy<'a>(&'a Stats);

impl<'a> Busy<'a> {
    pub fn new(stats: &'a Stats) -> Self {
        stats.begun.add();
        Self(stats)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.ended.add();
    }
}

impl Connection {
    pub fn new(worker: &Rc<Worker>, flow: Flow, client_isn: Option<u32>) -> Self {
        let ticket = worker.steering.ticket(worker.node.name(flow), client_isn);
        Self {
            worker: worker.clone(),
            ticket,
            rank: worker.node.connections.fetch_add(1, Relaxed) + 1,
        }
    }

    /// How far over the limit it is.
    pub fn excess(&self) -> usize {
        self.rank.saturating_sub(self.worker.node.config.limits.connections)
    }

    /// `routed` says that the first request was sent here by a peer, and is not routed again.
    pub async fn run(self, mut client: Client, mut routed: bool) {
        let worker = &*self.worker;
        self.hurry_on_long_reply(&mut client);
        let mut first = true;
        while let Some(request) = client.next_request().await {
            let (_busy, view) = (Busy::new(worker.stats()), worker.view());
            let target = view.target(&request);
            let policy = if first { KeepAlive::Rehandoff } else { view.config.dispatch.keep_alive };
            let stays = routed || (policy == KeepAlive::Stay && view.router.may_serve(target));
            let known = stays.then_some(view.me);
            let chosen = match known.or_else(|| worker.route_by_cache(&view, target, &request)) {
                Some(chosen) => chosen,
                None => view.router.route(target).await,
            };
            let peer = view
                .config
                .backends
                .get(chosen)
                .filter(|_| chosen != view.me)
                .map(|backend| backend.address);
            let mut source = peer;
            if let Some(peer) = peer.filter(|_| self.way(policy, &client, target) == Way::Move) {
                let (departure, time) = busy(handoff::give(&self, client, peer)).await;
                match departure {
                    Departure::Gone => return worker.costs.moved(time),
                    Departure::Stayed { client: back, reachable } => {
                        (client, source) = (back, reachable.then_some(peer));
                        self.hurry_on_long_reply(&mut client);
                    }
                }
            }
            if worker.is_stopping() {
                client.close_after_reply();
            }
            let served = self.serve(&view, target, source, routed, &mut client, &request).await;
            worker.costs.learn_size(target, served.body_bytes);
            (first, routed) = (false, false);
        }
        client.close().await;
    }

    fn way(&self, policy: KeepAlive, client: &Client, target: Target) -> Way {
        match policy {
            KeepAlive::Rehandoff => Way::Move,
            KeepAlive::Auto => {
                Path::of(client).map_or(Way::Fetch, |path| self.worker.costs.choose(&path, target))
            }
            KeepAlive::Forward | KeepAlive::Stay => Way::Fetch,
        }
    }

    /// Answers from `source`, or from this node if there is none or it cannot be reached.
    async fn serve(
        &self,
        view: &View,
        target: Target,
        source: Option<IpAddr>,
        routed: bool,
        client: &mut Client,
        request: &Request,
    ) -> Served {
        let worker = &*self.worker;
        if let Some(peer) = source {
            // Boxed, so that the task of an idle connection does not hold room for it.
            let (fetched, time) = busy(Box::pin(worker.fetch(peer, client, request))).await;
            if let Some(served) = fetched {
                worker.costs.fetched(time, served.body_bytes);
                return served;
            }
        }
        if routed || view.router.may_serve(target) {
            worker.deliver(view, target, client, request).await
        } else {
            Box::pin(client.answer(request, Status::SERVICE_UNAVAILABLE)).await
        }
    }

    fn hurry_on_long_reply(&self, client: &mut Client) {
        let (worker, ticket) = (self.worker.clone(), self.ticket.clone());
        client.on_long_reply(Box::new(move || worker.steering.hurry(&ticket)));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.worker.node.connections.fetch_sub(1, Relaxed);
    }
}
