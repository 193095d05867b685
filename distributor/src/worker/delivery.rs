//! Answers a request from this node's own files or server.

use handoff_cluster::config::{self, Serve};
use handoff_dispatcher::Target;

use super::cached::ForTarget;
use super::{View, Worker};
use crate::client::{Client, Served};
use crate::files::{Files, FilesError};
use crate::http::Request;
use crate::upstream::{Settings, Tcp, Upstream};

pub enum Delivery {
    Files(Files),
    Upstream(Upstream<Tcp>),
}

impl Delivery {
    pub fn new(serve: &Serve) -> Result<Self, FilesError> {
        let (connect_timeout, reply_timeout) = (serve.connect_timeout, serve.reply_timeout);
        Ok(match &serve.delivery {
            config::Delivery::Root(root) => Self::Files(Files::new(root, &serve.index)?),
            // What cannot be adopted is proxied.
            config::Delivery::Upstream(server) | config::Delivery::Adopt(server) => {
                Self::Upstream(Upstream::new(
                    Tcp(*server),
                    Settings { connect_timeout, reply_timeout, ..Settings::default() },
                ))
            }
        })
    }

    pub(super) fn sweep(&self) {
        if let Self::Upstream(upstream) = self {
            upstream.sweep();
        }
    }
}

impl View {
    pub(super) fn target(&self, request: &Request) -> Target {
        let query = Some(request.query()).filter(|query| !query.is_empty());
        self.router.target(request.host(), request.path(), query)
    }
}

impl Worker {
    /// Serves a request, which meanwhile counts as this node's load.
    pub(super) async fn deliver(
        &self,
        view: &View,
        target: Target,
        client: &mut Client,
        request: &Request,
    ) -> Served {
        let in_progress = view.router.begin(target);
        // Counted first, so that a client that has its reply finds it in the status.
        self.stats().served.add();
        let served = match (&self.caching, &self.delivery) {
            (Some(caching), _) => {
                Box::pin(caching.serve(&ForTarget(self, view, target), client, request)).await
            }
            (None, Delivery::Files(files)) => files.serve(client, request).await,
            (None, Delivery::Upstream(upstream)) => {
                // Boxed, since a request that moves away would otherwise hold room for it.
                Box::pin(self.proxy(upstream, (view, target), client, request)).await
            }
        };
        in_progress.finish(served.body_bytes);
        served
    }
}
