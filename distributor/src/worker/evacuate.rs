//! Moves a draining node's connections away: between requests, or in the middle of a file.
//!
//! A connection is served as usual while a place is sought for it, so one that cannot move loses
//! nothing by the attempt.

use std::cell::Cell;
use std::fs::File;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use handoff_cluster::message::{Download, Reply, Request as Message};
use handoff_dispatcher::Target;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::connection::{Busy, Connection};
use super::handoff::{self, Departure};
use super::{Delivery, Worker};
use crate::client::Client;
use crate::files::Rest;
use crate::http::{Request, RequestReader};
use crate::recall::{Errand, Flag};

/// Moves in progress on one worker. Each holds a copy of its socket's queues.
const AT_ONCE: usize = 16;
/// The pause between two looks for a target.
const PAUSE: Duration = Duration::from_millis(50);
/// Failed moves after which a connection stays. Each restarts its timeouts.
const MAX_FAILURES: u32 = 8;
const CHECKING: &str = "checking_file";

pub struct Evacuation {
    pub recall: Rc<Flag>,
    moves: Semaphore,
    turn: Cell<u64>,
}

impl Default for Evacuation {
    fn default() -> Self {
        Self { recall: Rc::default(), moves: Semaphore::new(AT_ONCE), turn: Cell::new(0) }
    }
}

/// A target that is ready, and the right to move a connection there.
pub struct Refuge<'a> {
    peer: IpAddr,
    digest: [u8; 32],
    _turn: Option<SemaphorePermit<'a>>,
}

impl Connection {
    /// Waits until the node drains and another can take this connection, with any `reply`.
    pub(super) async fn refuge(&self, reply: Option<(&Request, &File)>) -> Refuge<'_> {
        loop {
            self.worker.evacuation.recall.raised().await;
            // Boxed, so that the task of an idle connection does not hold room for it.
            if let Some(refuge) = Box::pin(self.seek(reply)).await {
                return refuge;
            }
        }
    }

    async fn seek(&self, reply: Option<(&Request, &File)>) -> Option<Refuge<'_>> {
        let (worker, failures) = (&*self.worker, self.failed_moves.get());
        if failures >= MAX_FAILURES {
            std::future::pending::<()>().await;
        } else if failures > 0 {
            sleep(PAUSE * (1 << failures)).await;
        }
        let Evacuation { recall, moves, turn } = &worker.evacuation;
        let (mut unfit, spread) = (Vec::new(), turn.replace(turn.get() + 1));
        while recall.is_raised() {
            let view = worker.view();
            let target = reply.map_or(Target::new(spread), |(request, _)| view.target(request));
            let Some(peer) = worker.another(&view, target, &unfit) else {
                sleep(20 * PAUSE).await;
                return None;
            };
            match worker.would_take(peer, reply).await {
                Ok(Some(digest)) => {
                    let turn = moves.acquire().await.ok();
                    return recall.is_raised().then_some(Refuge { peer, digest, _turn: turn });
                }
                Ok(None) => sleep(PAUSE).await,
                Err(reason) => {
                    worker.stats().handoff_failed(&reason);
                    unfit.push(peer);
                }
            }
        }
        None
    }

    /// Gives the client back if it is still here.
    pub(super) async fn leave(
        &self,
        mut client: Client,
        to: Refuge<'_>,
        errand: Errand,
    ) -> Option<Client> {
        client.errand = errand;
        match handoff::give(self, client, to.peer).await {
            Departure::Gone => {
                self.worker.stats().evacuated.add();
                None
            }
            Departure::Stayed { mut client, .. } => {
                self.failed_moves.set(self.failed_moves.get() + 1);
                client.errand = Errand::Serve;
                self.attach(&mut client);
                Some(client)
            }
        }
    }

    /// Sends the rest of a reply, from here or from wherever it can move.
    pub(super) async fn finish(
        &self,
        mut client: Client,
        request: &Request,
        mut rest: Rest,
    ) -> Option<Client> {
        let view = self.worker.view();
        let (_busy, _load) =
            (Busy::new(self.worker.stats()), view.router.begin(view.target(request)));
        self.worker.steering.hurry(&self.ticket);
        // The search reads the file's digest while the range shrinks.
        let Ok(file) = rest.file.try_clone() else {
            let sent = rest.send(&client).await;
            rest.end(sent, &mut client, request).await;
            return Some(client);
        };
        loop {
            let refuge = tokio::select! {
                biased;
                sent = rest.send(&client) => {
                    rest.end(sent, &mut client, request).await;
                    return Some(client);
                }
                refuge = self.refuge(Some((request, &file))) => refuge,
            };
            let download = download(request, refuge.digest);
            let download =
                Download { range: rest.range.clone(), keep_alive: rest.keep_alive, ..download };
            client = self.leave(client, refuge, Errand::Finish(Box::new(download))).await?;
        }
    }

    /// Goes on with a reply that another node began.
    pub(super) async fn resume(&self, client: Client, download: &Download) -> Option<Client> {
        let Ok((request, file)) = self.worker.same_file(download) else {
            // It was replaced since the offer was accepted.
            client.stream.reset_on_close();
            return None;
        };
        let rest = Rest { file, range: download.range.clone(), keep_alive: download.keep_alive };
        self.finish(client, &request, rest).await
    }
}

fn download(request: &Request, digest: [u8; 32]) -> Download {
    Download {
        head: Bytes::copy_from_slice(request.head()),
        digest,
        range: 0..0,
        keep_alive: false,
    }
}

impl Worker {
    /// The digest that both nodes' files have, or `None` while either is still reading its own.
    async fn would_take(
        &self,
        peer: IpAddr,
        reply: Option<(&Request, &File)>,
    ) -> Result<Option<[u8; 32]>, String> {
        let link = self.targets.link(peer).await.ok_or("unreachable")?;
        let Some((request, file)) = reply else { return Ok(Some([0; 32])) };
        let ours = self.node.digests.of(file).map_err(|_| "unreadable_file")?;
        // Asking before ours is known lets both nodes read at the same time.
        let question = Message::CanFinish(Box::new(download(request, ours.unwrap_or_default())));
        match link.call(&question).await {
            Ok(Reply::Done) => Ok(ours),
            Ok(Reply::Refused(reason)) if reason == CHECKING || ours.is_none() => Ok(None),
            Ok(Reply::Refused(reason)) => Err(format!("refused_{reason}")),
            _ => Err("undelivered".into()),
        }
    }

    fn same_file(&self, download: &Download) -> Result<(Request, File), &'static str> {
        let request = RequestReader::default().read(&mut download.head[..].into());
        let (Ok(Some(request)), Delivery::Files(files)) = (request, &self.delivery) else {
            return Err("no_such_file");
        };
        let file = files.reopen(&request).ok_or("no_such_file")?;
        match self.node.digests.of(&file).map_err(|_| "unreadable_file")? {
            Some(digest) if digest == download.digest => Ok((request, file)),
            Some(_) => Err("different_file"),
            None => Err(CHECKING),
        }
    }

    /// Why this node would refuse a connection with this errand.
    pub(super) fn objection(&self, errand: &Errand) -> Option<&'static str> {
        match errand {
            Errand::Serve => None,
            _ if self.evacuation.recall.is_raised() => Some("draining"),
            Errand::Wait => None,
            Errand::Finish(download) => self.same_file(download).err(),
        }
    }
}
