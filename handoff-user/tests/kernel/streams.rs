//! Connections that move while data flows both ways.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use handoff_lab::{Network, wait_until};
use handoff_user::Snapshot;
use socket2::SockRef;

use crate::echo;
use crate::rig::*;

/// One end of an endless stream that repeats only after a prime number of bytes.
struct Tape {
    bytes: Vec<u8>,
    written: usize,
    read: usize,
}

impl Tape {
    fn new() -> Self {
        Self { bytes: noise(1_000_003), written: 0, read: 0 }
    }

    fn from(&self, position: usize, most: usize) -> &[u8] {
        let rest = &self.bytes[position % self.bytes.len()..];
        &rest[..most.min(rest.len())]
    }

    /// Writes what fits at once, and says whether that was anything.
    fn write(&mut self, stream: &TcpStream, most: usize) -> bool {
        let bytes = self.from(self.written, most);
        match SockRef::from(stream).send_with_flags(bytes, libc::MSG_DONTWAIT) {
            Ok(count) => self.written += count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) => panic!("{error}"),
        }
        true
    }

    /// Waits for some bytes, and checks them.
    fn read(&mut self, mut stream: &TcpStream, most: usize) {
        let right = self.from(self.read, most);
        let mut got = vec![0; right.len()];
        let count = stream.read(&mut got).unwrap();
        assert!(count > 0 && got[..count] == right[..count], "wrong bytes after {}", self.read);
        self.read += count;
    }

    fn drain(&mut self, stream: &TcpStream, leave: usize) {
        while self.read + leave < self.written {
            self.read(stream, self.written - self.read - leave);
        }
    }
}

/// Moves a connection round the servers, writing both ways before each move and during it.
fn tour<const N: usize>(rig: &Rig<N>, moves: usize, lag: usize) -> [usize; 2] {
    let (client, mut stream) = rig.connect();
    let (mut up, mut down, mut with_queues) = (Tape::new(), Tape::new(), [0; 2]);
    for turn in 0..moves {
        let (from, to) = (&rig.servers[turn % N], &rig.servers[(turn + 1) % N]);
        let size = 1 + turn * 7919 % 20_000;
        up.write(&client, size);
        down.write(&stream, size);
        let (offered, snapshot) = from.offer(stream, to);
        up.write(&client, size);
        stream = to.restore(&snapshot);
        down.write(&stream, size);
        offered.accepted().unwrap();
        with_queues[0] += usize::from(snapshot.unread() > 0);
        with_queues[1] += usize::from(snapshot.unacknowledged() + snapshot.unsent() > 0);
        up.drain(&stream, lag);
        down.drain(&client, lag);
    }
    up.drain(&stream, 0);
    down.drain(&client, 0);
    assert!(up.read.min(down.read) > 1000 * moves, "{} and {} bytes", up.read, down.read);
    rig.assert_no_server_reset();
    with_queues
}

#[test]
fn a_stream_survives_a_thousand_moves_with_every_byte_checked() {
    let with_queues = tour(&Rig::<3>::new(), 1000, 60_000);
    assert!(with_queues.iter().all(|moves| *moves > 100), "{with_queues:?}");
}

#[test]
fn a_stream_survives_moves_with_5_percent_loss_each_way() {
    let rig = Rig::<2>::new();
    let rule = "add table ip loss; add chain ip loss in { type filter hook input priority 0; }; \
                add rule ip loss in numgen random mod 100 < 5 drop";
    for host in rig.servers.iter().map(|server| &server.host).chain([&rig.client]) {
        host.ip("link set eth0 gso_max_segs 1").unwrap();
        host.run("nft", &[rule]).unwrap();
    }
    tour(&rig, 30, 60_000);
    assert!(rig.client.counters().unwrap()["TcpRetransSegs"] > 0);
}

#[test]
fn full_buffers_and_zero_windows_move_and_do_not_grow_by_moving() {
    let rig = Rig::new();
    let [a, b] = &rig.servers;
    for host in [&a.host, &b.host, &rig.client] {
        host.sysctl("ipv4/tcp_wmem", "4096 500000 500000").unwrap();
        host.sysctl("ipv4/tcp_rmem", "4096 131072 500000").unwrap();
    }
    // Often set on web servers. The unsent bytes must fit all the same.
    b.host.sysctl("ipv4/tcp_notsent_lowat", "16384").unwrap();
    let (client, mut stream) = rig.connect();
    let (mut up, mut down) = (Tape::new(), Tape::new());
    let closed =
        |server: &handoff_lab::Host| server.counters().unwrap()["TcpExtTCPToZeroWindowAdv"] > 0;
    let full = || {
        while up.write(&client, 1 << 16) | down.write(&stream, 1 << 16) {}
        let queued = handoff_user::Path::of(&stream).unwrap().queued;
        queued > 200_000 && closed(&a.host) && closed(&rig.client)
    };
    wait_until("both windows to close", full).unwrap();
    for turn in 0..20 {
        let snapshot: Snapshot;
        (stream, snapshot) = if turn % 2 == 0 { a.give(stream, b) } else { b.give(stream, a) };
        assert!(turn > 0 || snapshot.unread().min(snapshot.unsent()) > 50_000, "{snapshot:?}");
        assert!(snapshot.unread().max(snapshot.unsent()) < 1_000_000, "{snapshot:?}");
        if turn % 5 == 4 {
            up.drain(&stream, 0);
            down.drain(&client, 0);
        }
        while up.write(&client, 1 << 16) | down.write(&stream, 1 << 16) {}
    }
    rig.assert_no_server_reset();
}

#[test]
fn the_example_echoes_from_two_hosts_in_turn() {
    let network = Network::new().unwrap();
    let (client, servers) = hosts(&network, 2);
    let gates = [0, 1].map(|own| {
        let start = || echo::start(SERVICE, address(own), address(1 - own)).unwrap();
        servers[own].enter(start).unwrap()
    });
    let (mut stream, bytes) = (client.connect(SERVICE).unwrap(), noise(1_000_000));
    for there in [1, 0, 1, 0] {
        // A move is refused while the other host is still letting go; the next echo tries again.
        let moved = || {
            let entries = || gates.each_ref().map(|gate| gate.moved().unwrap().len());
            let arrived = entries()[there] == 0 && entries()[1 - there] == 1;
            if !arrived {
                stream.write_all(b"line\n").unwrap();
                expect(&stream, b"line\n");
            }
            arrived
        };
        wait_until("the connection to move", moved).unwrap();
    }
    thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&bytes).unwrap());
        expect(&stream, &bytes);
    });
    stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    wait_until("the sweep", || gates.iter().all(|gate| gate.entries().unwrap() == 0)).unwrap();
}
