//! A steady load in the background, in which a request that is stuck does not hold up the next.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use handoff_lab::{Cluster, PATIENCE, Page, wait_until};

const PAUSE: Duration = Duration::from_millis(8);
const MAX_REQUESTS: usize = 20_000;

/// When a request began, and what went wrong.
type Failure = (Instant, String);

pub struct Traffic {
    shared: Arc<Shared>,
    driver: Option<JoinHandle<Vec<Failure>>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    ended: AtomicUsize,
}

impl Traffic {
    /// Returns once requests are being answered.
    pub fn start(cluster: &Cluster) -> Self {
        let (service, pages) = (cluster.service(), cluster.site().pages().to_vec());
        let shared = Arc::new(Shared::default());
        let theirs = shared.clone();
        // A thread stays in the namespace that it was started in.
        let driver =
            cluster.client().enter(|| thread::spawn(move || drive(service, &pages, &theirs)));
        let traffic = Self { shared, driver: Some(driver.unwrap()) };
        traffic.go_on(30);
        traffic
    }

    /// Waits for this many more requests to end.
    pub fn go_on(&self, requests: usize) {
        let goal = self.shared.ended.load(SeqCst) + requests;
        wait_until("requests to be answered", || self.shared.ended.load(SeqCst) >= goal).unwrap();
    }

    /// Waits for all requests to end. Only those that began before `excused` may have failed.
    #[track_caller]
    pub fn finish_excusing(mut self, excused: Option<Instant>) {
        self.go_on(30);
        self.shared.stop.store(true, SeqCst);
        let mut failures = self.driver.take().unwrap().join().unwrap();
        failures.retain(|(began, _)| Some(*began) > excused);
        assert!(failures.is_empty(), "{failures:#?}");
    }

    #[track_caller]
    pub fn finish(self) {
        self.finish_excusing(None);
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

fn drive(service: SocketAddr, pages: &[Page], shared: &Shared) -> Vec<Failure> {
    let failures = std::sync::Mutex::new(Vec::new());
    thread::scope(|scope| {
        let pages = pages.iter().cycle().take(MAX_REQUESTS);
        for (number, page) in pages.take_while(|_| !shared.stop.load(SeqCst)).enumerate() {
            let failures = &failures;
            scope.spawn(move || {
                let began = Instant::now();
                if let Err(error) = fetch(service, page, number) {
                    failures.lock().unwrap().push((began, error.to_string()));
                }
                shared.ended.fetch_add(1, SeqCst);
            });
            thread::sleep(PAUSE);
        }
    });
    failures.into_inner().unwrap()
}

fn fetch(service: SocketAddr, page: &Page, number: usize) -> io::Result<()> {
    let mut stream = TcpStream::connect_timeout(&service, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let request =
        format!("GET {}?{number} HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n", page.path);
    stream.write_all(request.as_bytes())?;
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply)?;
    let head = reply.windows(4).position(|end| end == b"\r\n\r\n");
    let Some(head) = head.filter(|_| reply.starts_with(b"HTTP/1.1 200 ")) else {
        return Err(io::Error::other(reply[..reply.len().min(40)].escape_ascii().to_string()));
    };
    // No failure excuses wrong bytes.
    let (body, right) = (&reply[head + 4..], page.body());
    assert!(right.starts_with(body), "{page:?} came with a wrong body");
    (body.len() == right.len()).then_some(()).ok_or(io::Error::other("a short body"))
}
