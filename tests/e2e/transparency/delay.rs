//! A delay line between the client and its switch, for kernels without netem.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use handoff_lab::Cluster;
use pnet::datalink::{self, Channel, DataLinkReceiver, DataLinkSender};

/// Frames under way in one direction.
const QUEUE: usize = 10_000;

/// Raises its flag when the work ends, also by a panic.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `work` while the client's frames take half of `round_trip` each way.
pub fn with_round_trip(cluster: &Cluster, round_trip: Duration, work: impl FnOnce()) {
    let switch = cluster.switch().host();
    let splice = "link add name line up type veth peer name port\n\
                  link set port master bridge0 up\n\
                  link set client nomaster\n\
                  link show dev line\nlink show dev port";
    switch.ip(splice).unwrap();
    // A frame that is copied loses the mark that says that its checksum is still to be filled in.
    switch.run("ethtool", &["--offload", "port", "tx", "off"]).unwrap();
    cluster.client().run("ethtool", &["--offload", "eth0", "tx", "off"]).unwrap();
    let open = |name: &str| {
        let interface =
            datalink::interfaces().into_iter().find(|found| found.name == name).unwrap();
        let read_timeout = Some(Duration::from_millis(20));
        match datalink::channel(&interface, datalink::Config { read_timeout, ..Default::default() })
        {
            Ok(Channel::Ethernet(sender, receiver)) => (sender, receiver),
            _ => panic!("cannot open {name}"),
        }
    };
    let ([near, far], done) =
        (switch.enter(|| ["client", "line"].map(open)).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        let _done = Done(&done);
        carry(scope, near.1, far.0, round_trip / 2, &done);
        carry(scope, far.1, near.0, round_trip / 2, &done);
        work();
    });
    switch.ip("link del line\nlink set client master bridge0").unwrap();
}

fn carry<'scope>(
    scope: &'scope Scope<'scope, '_>,
    mut from: Box<dyn DataLinkReceiver>,
    mut to: Box<dyn DataLinkSender>,
    delay: Duration,
    done: &'scope AtomicBool,
) {
    let (line, frames) = mpsc::sync_channel(QUEUE);
    scope.spawn(move || {
        while !done.load(Relaxed) {
            if let Ok(frame) = from.next() {
                let _ = line.try_send((Instant::now() + delay, frame.to_vec()));
            }
        }
    });
    scope.spawn(move || {
        for (due, frame) in frames {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.send_to(&frame, None);
        }
    });
}
