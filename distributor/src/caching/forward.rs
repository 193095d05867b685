//! Requests that go past the cache, and what unsafe ones do to it.

use handoff_cache::space::Id;

use super::reply::{NAME, put_status};
use super::rules::{Head, is_any, same_site};
use super::{Caching, LOAD, Sources, id_of};
use crate::client::{Client, Served};
use crate::http::Request;
use crate::http::fields::is;
use crate::http::reply::ReplyHead;
use crate::upstream::{Tap, Tapped};
use crate::worker::Delivery;

struct Forward<'a> {
    caching: &'a Caching,
    request: &'a Request,
    did: &'a str,
}

impl Tap for Forward<'_> {
    fn hides(&self, name: &[u8]) -> bool {
        is(name, LOAD)
    }

    /// Purges before the client hears of its change, so that its next request sees it on any node.
    async fn wants(&self, reply: &ReplyHead) -> bool {
        if !self.request.is_safe() && reply.code < 400 {
            let host = self.request.host();
            let fields = Head(&reply.lines).fields();
            let named = fields.filter(|field| is_any(field.0, &["location", "content-location"]));
            let named = named.filter_map(|field| same_site(field.1, host));
            let ids =
                named.map(|target| Id::of_url(host, target, b"")).chain([id_of(self.request)]);
            self.caching.purge(&ids.collect::<Vec<_>>()).await;
        }
        false
    }

    fn passes(&self, reply: &mut ReplyHead) -> bool {
        put_status(&mut reply.lines, self.did);
        true
    }
}

impl Caching {
    /// Has the origin answer, and stores nothing.
    pub(super) async fn forward(
        &self,
        from: &impl Sources,
        client: &mut Client,
        request: &Request,
        did: &str,
    ) -> Served {
        let upstream = match from.origin() {
            Delivery::Upstream(upstream) => upstream,
            Delivery::Files(files) => {
                let did = format!("{NAME}; {did}");
                let field = ("Cache-Status", did.as_bytes());
                return Box::pin(files.serve_with(client, request, field)).await;
            }
        };
        let tap = Forward { caching: self, request, did };
        let served = match Box::pin(from.ask(upstream, client, request, &tap)).await {
            Ok(Tapped::Served(served)) => served,
            other => Box::pin(from.elsewhere(upstream, client, request, other.err())).await,
        };
        // With no reply, the server may have made the change all the same.
        if !request.is_safe() && matches!(served.status, 0 | 502 | 504) {
            self.purge(&[id_of(request)]).await;
        }
        served
    }
}
