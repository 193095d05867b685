//! Where the node cache meets routing and delivery.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use handoff_cluster::config::Role;
use handoff_cluster::policy::Kind;
use handoff_dispatcher::Target;
use tokio::task::spawn_local;

use super::{Delivery, View, Worker, fetch};
use crate::caching::{Caching, Sources, id_of};
use crate::client::{Client, Served};
use crate::http::Request;
use crate::node::Node;
use crate::upstream::{Tap, Tapped, Tcp, Upstream};

/// A worker's handle on the cache, if there is one.
pub(super) fn open(node: &Node, worker: usize) -> Option<Caching> {
    let port = node.config.control.port_of(Role::Distributor);
    let caching = Caching::new(node.cache.clone()?, &node.key, port);
    if worker == 0 {
        spawn_local(caching.clone().beat());
    }
    Some(caching)
}

pub(super) struct ForTarget<'a>(pub &'a Worker, pub &'a View, pub Target);

impl Sources for ForTarget<'_> {
    type Peer = fetch::Peer;

    fn origin(&self) -> &Delivery {
        &self.0.delivery
    }

    async fn ask(
        &self,
        server: &Upstream<Tcp>,
        client: &mut Client,
        request: &Request,
        tap: &impl Tap,
    ) -> io::Result<Tapped> {
        self.0.ask_server(server, client, request, tap).await
    }

    async fn elsewhere(
        &self,
        server: &Upstream<Tcp>,
        client: &mut Client,
        request: &Request,
        error: Option<io::Error>,
    ) -> Served {
        self.0.retry(server, (self.1, self.2), client, request, error).await
    }

    fn peer(&self, address: IpAddr) -> Option<Rc<Upstream<Self::Peer>>> {
        let Self(worker, view, target) = self;
        let position = view.config.backends.iter().position(|peer| peer.address == address)?;
        view.router.is_in_pool(position, *target).then(|| worker.pool(address))
    }
}

impl Worker {
    /// With `hbd` and a cache, routes by what the cache really holds, and copies what is hot.
    pub(super) fn route_by_cache(
        &self,
        view: &View,
        target: Target,
        request: &Request,
    ) -> Option<usize> {
        let caching = self.caching.as_ref().filter(|_| view.config.dispatch.policy == Kind::Hbd)?;
        let (id, reads) = (id_of(request), request.is_safe());
        let (chosen, copy) = view.router.route_knowing(target, reads && caching.holds(id))?;
        if let Some(owner) = view.config.backends.get(chosen).filter(|_| copy && reads) {
            caching.copy(id, owner.address);
        }
        Some(chosen)
    }
}
