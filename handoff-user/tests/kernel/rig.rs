//! A client and some servers that share an address. The client's packets all go to the first.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use handoff_lab::{Host, Network, PATIENCE, Page, wait_until};
use handoff_user::{Gate, GateOptions, Offered, Snapshot, Whereabouts, host};

pub const VIP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 100);
pub const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(VIP), 80);

pub fn address(server: usize) -> IpAddr {
    [10, 77, 0, 11 + server as u8].into()
}

/// The client's host and the servers', with no gates.
pub fn hosts(network: &Network, servers: usize) -> (Host, Vec<Host>) {
    let switch = network.switch("switch").unwrap();
    let plug = |name: &str, address| {
        let host = network.host(name).unwrap();
        switch.plug(&host, "eth0", &[(address, 24)]).unwrap();
        host
    };
    let client = plug("client", [10, 77, 0, 200].into());
    client.ip(&format!("route add {VIP} via {}", address(0))).unwrap();
    (client, (0..servers).map(|index| plug(&format!("s{index}"), address(index))).collect())
}

pub struct Server {
    pub host: Host,
    pub gate: Gate,
    pub address: IpAddr,
}

pub struct Rig<const N: usize> {
    pub client: Host,
    pub servers: [Server; N],
    listener: TcpListener,
    _network: Network,
}

impl<const N: usize> Rig<N> {
    pub fn new() -> Self {
        Self::with(|options| options)
    }

    pub fn with(change: impl Fn(GateOptions) -> GateOptions + Sync) -> Self {
        let network = Network::new().unwrap();
        let (client, hosts) = hosts(&network, N);
        let servers: [Server; N] = std::array::from_fn(|index| {
            let open = || {
                host::hold_quietly(VIP.into()).unwrap();
                // Being refused, as a program's own channel would not be, resolves the neighbours.
                (0..N).for_each(|peer| drop(TcpStream::connect((address(peer), 1))));
                Gate::open(change(GateOptions::new(address(index), [SERVICE]))).unwrap()
            };
            let host = hosts[index].clone();
            Server { gate: host.enter(open).unwrap(), host, address: address(index) }
        });
        let count = "add table ip resets; add chain ip resets in { type filter hook input priority -1; }; \
                     add rule ip resets in tcp flags & rst == rst counter";
        client.run("nft", &[count]).unwrap();
        let listener = servers[0].host.enter(|| TcpListener::bind(SERVICE)).unwrap().unwrap();
        handoff_user::remember_syns(&listener).unwrap();
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        Self { client, servers, listener, _network: network }
    }

    pub fn accept(&self) -> TcpStream {
        patient(self.listener.accept().unwrap().0)
    }

    /// The client's end and the server's.
    pub fn connect(&self) -> (TcpStream, TcpStream) {
        (self.client.connect(SERVICE).unwrap(), self.accept())
    }

    /// Has every server ask about its entries once.
    pub fn sweep(&self) {
        for server in &self.servers {
            for moved in server.gate.moved().unwrap() {
                let named = self.servers.iter().find(|other| other.address == moved.to).unwrap();
                let answer = named.gate.locate(moved.flow).unwrap();
                server.host.enter(|| server.gate.settle(&moved, answer)).unwrap().unwrap();
            }
        }
    }

    pub fn entries(&self) -> [u64; N] {
        self.servers.each_ref().map(|server| server.gate.entries().unwrap())
    }

    #[track_caller]
    pub fn assert_no_server_reset(&self) {
        // A server's own counter would include the resets that its gate stops.
        let table = String::from_utf8(self.client.run("nft", &["list table ip resets"]).unwrap());
        assert!(table.as_ref().unwrap().contains("packets 0 "), "{table:?}");
    }
}

impl Server {
    pub fn offer(&self, stream: TcpStream, to: &Self) -> (Offered, Snapshot) {
        let isn = handoff_user::client_isn(&stream);
        let mut frozen = self.gate.freeze(stream).unwrap();
        frozen.set_client_isn(isn);
        let snapshot = Snapshot::from_bytes(&frozen.snapshot().unwrap().to_bytes()).unwrap();
        (self.host.enter(|| frozen.offer(to.address)).unwrap().unwrap(), snapshot)
    }

    pub fn restore(&self, snapshot: &Snapshot) -> TcpStream {
        patient(self.host.enter(|| self.gate.restore(snapshot)).unwrap().unwrap())
    }

    /// A whole handoff.
    pub fn give(&self, stream: TcpStream, to: &Self) -> (TcpStream, Snapshot) {
        let (offered, snapshot) = self.offer(stream, to);
        let stream = to.restore(&snapshot);
        offered.accepted().unwrap();
        // Another test's child process keeps the old socket open until it has reached its `exec`.
        let gone = || self.gate.locate(snapshot.flow()).unwrap() != Whereabouts::Here;
        wait_until("the old socket to close", gone).unwrap();
        (stream, snapshot)
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.gate.counters().unwrap().get(name).copied().unwrap_or(0)
    }

    /// Runs `cause`, and waits for the gate to count something more.
    pub fn counts(&self, name: &str, cause: impl FnOnce()) {
        let before = self.counter(name);
        cause();
        wait_until(&format!("the gate to count {name}"), || self.counter(name) > before).unwrap();
    }
}

pub fn patient(stream: TcpStream) -> TcpStream {
    stream.set_nonblocking(false).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Bytes in which no stretch repeats.
pub fn noise(size: usize) -> Vec<u8> {
    Page { path: size.to_string(), size: size as u64 }.body()
}

#[track_caller]
pub fn expect(mut stream: &TcpStream, bytes: &[u8]) {
    let mut got = vec![0; bytes.len()];
    stream.read_exact(&mut got).unwrap();
    assert!(got == bytes, "wrong bytes among {}", bytes.len());
}

/// Checks that the connection works in both directions.
#[track_caller]
pub fn converse(mut client: &TcpStream, mut server: &TcpStream) {
    client.write_all(b"ping").unwrap();
    expect(server, b"ping");
    server.write_all(b"pong").unwrap();
    expect(client, b"pong");
}
