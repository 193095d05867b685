//! Connections that must outlive whatever a test does to the network.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use handoff_lab::{Page, wait_until};

use super::*;

/// Fetches a page on a persistent connection, with a header of `padding` bytes.
#[track_caller]
pub fn get(mut stream: &TcpStream, page: &Page, padding: usize) {
    let (path, padding) = (&page.path, "x".repeat(padding));
    let request = format!("GET {path} HTTP/1.1\r\nHost: lab\r\nPadding: {padding}\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let (mut reply, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reply.read_line(&mut head).unwrap(), 0, "the connection ended after {head:?}");
    }
    let mut body = vec![0; page.size as usize];
    reply.read_exact(&mut body).unwrap();
    assert!(head.starts_with("HTTP/1.1 200 ") && body == page.body(), "{head}");
}

/// Open connections to every VIP.
pub struct Live {
    streams: Vec<TcpStream>,
    pages: Vec<Page>,
}

impl Live {
    /// They have sent nothing, so no table knows them.
    pub fn silent(cluster: &Cluster, count: usize) -> Self {
        let services = services(cluster).into_iter().cycle().take(count);
        let streams = services.map(|service| cluster.client().connect(service).unwrap()).collect();
        Self { streams, pages: cluster.site().pages().into() }
    }

    /// Each has made a request.
    pub fn used(cluster: &Cluster, count: usize) -> Self {
        let live = Self::silent(cluster, count);
        live.check();
        live
    }

    /// Each makes a request.
    #[track_caller]
    pub fn check(&self) {
        for (stream, page) in self.streams.iter().zip(self.pages.iter().cycle()) {
            get(stream, page, 0);
        }
    }
}

/// New connections to every VIP, one after another, until it is finished or dropped.
pub struct Background {
    stop: Arc<AtomicBool>,
    rounds: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub fn start(cluster: &Cluster) -> Self {
        let (client, services) = (cluster.client().clone(), services(cluster));
        let pages = cluster.site().pages().to_vec();
        let (stop, rounds) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let (stopped, done) = (stop.clone(), rounds.clone());
        let thread = thread::spawn(move || {
            for service in
                services.iter().cycle().take(50_000).take_while(|_| !stopped.load(Relaxed))
            {
                let load = Load::new(*service, &pages).requests(6).concurrency(2);
                load.run(&client).unwrap().all_correct().unwrap();
                done.fetch_add(1, Relaxed);
            }
        });
        Self { stop, rounds, thread: Some(thread) }
    }

    /// Waits for some requests that begin after this call.
    #[track_caller]
    pub fn goes_on(&self) {
        let enough = self.rounds.load(Relaxed) + 3;
        let ended = || self.thread.as_ref().is_none_or(JoinHandle::is_finished);
        wait_until("more requests", || ended() || self.rounds.load(Relaxed) >= enough).unwrap();
        assert!(!ended(), "the load has failed");
    }

    /// Asserts that no request failed.
    pub fn finish(mut self) {
        self.goes_on();
        self.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap();
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
