//! The kernel program against a plain model, over random sequences of packets and table entries.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};

use handoff_common::flow::FlowKey;
use handoff_common::forwarder::maglev_index;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

use super::*;

const MEMBERS: [Backend; 2] = [NEAR, ACROSS];

/// A client and a service.
type Ends = (SocketAddr, SocketAddr);

/// It reads descriptions, never bytes, and shares only the hash with the program.
#[derive(Default)]
struct Model {
    translate: bool,
    /// Each steered flow's owner, and its SYN's sequence number.
    flows: HashMap<Ends, (usize, u32)>,
    unchecked: HashSet<Ends>,
    syns: HashMap<Ends, u32>,
}

fn backend_end(member: usize, service: SocketAddr) -> SocketAddr {
    let (v4, v6) = MEMBERS[member];
    let (_, port) = SERVICES.into_iter().find(|(known, _)| end(known) == service).unwrap();
    SocketAddr::new(ip(if service.is_ipv6() { v6.unwrap() } else { v4 }), port)
}

impl Model {
    fn choose(&mut self, ends: Ends, syn: Option<u32>) -> usize {
        if let Some(&(owner, isn)) = self.flows.get(&ends) {
            let unchecked = syn.is_none() && self.unchecked.remove(&ends);
            let newest = syn.or(self.syns.get(&ends).copied().filter(|_| unchecked));
            if newest.is_none_or(|newest| newest == isn) {
                return owner;
            }
            self.flows.remove(&ends);
        }
        self.syns.extend(syn.map(|seq| (ends, seq)));
        maglev_index(FlowKey::new(ends.0, ends.1).hash(SEED)) % MEMBERS.len()
    }

    fn fate(&mut self, packet: &Packet) -> Fate {
        let services = SERVICES.map(|(service, _)| end(service));
        let for_vip = services.iter().any(|service| service.ip() == packet.to.ip());
        let routing = packet.is_ipv6() && packet.extras.contains(&ROUTING);
        if routing || packet.fragment.is_some() {
            let why = if routing { "extension_header" } else { "fragment" };
            // What follows a fragment header after a routing header is not looked at.
            let hidden = routing && packet.fragment.is_some();
            let tcp = matches!(packet.body, Body::Tcp { .. });
            return if for_vip && (tcp || hidden) { dropped(why) } else { Fate::Untouched };
        }
        let errors: &[u8] = if packet.is_ipv6() { &[1, 2, 3, 4] } else { &[3, 11, 12] };
        let ((sender, receiver), syn) = match packet.body {
            Body::Tcp { flags, seq } => {
                ((packet.from, packet.to), (flags & (SYN | ACK | RST) == SYN).then_some(seq))
            }
            Body::Icmp { kind, protocol: TCP, from, to } if errors.contains(&kind) => {
                ((to, from), None)
            }
            _ => return Fate::Untouched,
        };
        let is_sender =
            |service: &&SocketAddr| (0..2).any(|member| backend_end(member, **service) == sender);
        let (out, by, to) = if services.contains(&receiver) {
            let member = self.choose((sender, receiver), syn);
            let (by, to) = [(ETH0, 0x11), (ETH1, 0x12)][member];
            if !self.translate {
                let bundled = by == ETH1 && packet.ip_length() > 1500;
                let relayed = packet.clone().with(|packet| packet.macs = [mac(to), mac(by)]);
                return if bundled { left_to_kernel(&relayed) } else { switched(packet, by, to) };
            }
            (translated(packet, receiver, backend_end(member, receiver)), by, to)
        } else if let Some(service) = services.iter().find(is_sender).filter(|_| self.translate) {
            (translated(packet, sender, *service), ETH0, GATEWAY)
        } else {
            return Fate::Untouched;
        };
        match packet {
            _ if !packet.tags.is_empty() => dropped("vlan"),
            _ if packet.ip_length() > 1500 => left_to_kernel(&out),
            Packet { ttl: 0 | 1, .. } => dropped("expired"),
            _ => routed(&out, by, to),
        }
    }
}

#[derive(Clone, Debug)]
enum Event {
    Steer {
        owner: usize,
        isn: u32,
    },
    /// The packet's ends are filled in later. It comes from this back-end, or else from the client.
    Packet {
        from: Option<usize>,
        other_port: bool,
        packet: Box<Packet>,
    },
}

fn mostly<T: Clone + std::fmt::Debug + 'static>(
    usual: T,
    rare: impl Strategy<Value = T> + 'static,
) -> impl Strategy<Value = T> {
    prop_oneof![5 => Just(usual), 1 => rare]
}

fn event() -> impl Strategy<Value = Event> {
    let nowhere = end("0.0.0.0:0");
    let flags = select(vec![SYN, SYN, ACK, ACK, SYN | ACK, SYN | RST, RST, FIN | ACK, URG | ACK]);
    let icmp = (select(vec![1, 2, 3, 5, 8, 11, 12, 128]), mostly(TCP, Just(UDP)));
    let body = prop_oneof![
        7 => (flags, 1..3_u32).prop_map(|(flags, seq)| Body::Tcp { flags, seq }),
        2 => icmp.prop_map(move |(kind, protocol)| Body::Icmp { kind, protocol, from: nowhere, to: nowhere }),
        1 => Just(Body::Udp),
    ];
    let extras =
        select(vec![vec![HOP_BY_HOP], vec![HOP_BY_HOP, DESTINATION], vec![DESTINATION, ROUTING]]);
    let headers = (
        mostly(vec![], vec(select(vec![0x8100_u16, 0x88a8]), 1..3)),
        mostly(64, select(vec![0, 1, 2, 255])),
        mostly(vec![], extras),
        mostly(None, (0..3_u16).prop_map(Some)),
    );
    let payload = (vec(any::<u8>(), 0..9), mostly(0, 1380..1500_usize));
    let packet = (headers, body, payload).prop_map(
        move |((tags, ttl, extras, fragment), body, (bytes, more))| {
            let payload = [bytes, vec![0xa5; more]].concat();
            Packet { tags, ttl, extras, fragment, body, payload, ..ack(nowhere, nowhere) }
        },
    );
    let from = prop_oneof![3 => Just(None), 1 => (0..2_usize).prop_map(Some)];
    prop_oneof![
        1 => (0..2_usize, 1..3_u32).prop_map(|(owner, isn)| Event::Steer { owner, isn }),
        5 => (from, mostly(false, Just(true)), packet).prop_map(|(from, other_port, packet)| Event::Packet { from, other_port, packet: Box::new(packet) }),
    ]
}

fn play(
    rig: &mut Rig,
    translate: bool,
    (client, service): Ends,
    events: Vec<Event>,
) -> Result<(), TestCaseError> {
    let mut model = Model { translate, ..Model::default() };
    for event in events {
        match event {
            Event::Steer { owner, isn } => {
                rig.steer(client, service, MEMBERS[owner], Some(isn));
                model.flows.insert((client, service), (owner, isn));
                model.unchecked.insert((client, service));
            }
            Event::Packet { from, other_port, mut packet } => {
                let mut ours = from.map_or(service, |member| backend_end(member, service));
                ours.set_port(if other_port { 22 } else { ours.port() });
                (packet.from, packet.to) =
                    if from.is_some() { (ours, client) } else { (client, ours) };
                if let Body::Icmp { from, to, .. } = &mut packet.body {
                    (*from, *to) = (packet.to, packet.from);
                }
                prop_assert_eq!(rig.fate(&packet.bytes()), model.fate(&packet), "{:?}", packet);
            }
        }
    }
    Ok(())
}

#[test]
fn the_program_agrees_with_the_model() {
    for translate in [false, true] {
        Rig::with(translate, &MEMBERS, |rig| {
            // The tables outlast a case, so each has a client port of its own.
            let (rig, port) = (RefCell::new(rig), Cell::new(10_000));
            let cases = (select(&SERVICES[..]), any::<[u16; 7]>(), vec(event(), 1..16));
            let result = TestRunner::deterministic().run(
                &cases,
                |((service, _), [a, b, c, d, e, f, g], events)| {
                    let service = end(service);
                    let client = match service {
                        SocketAddr::V4(_) => IpAddr::from([100, a as u8, b as u8, c as u8]),
                        SocketAddr::V6(_) => IpAddr::from([0x2a00, a, b, c, d, e, f, g]),
                    };
                    let client = SocketAddr::new(client, port.replace(port.get() + 1));
                    play(&mut rig.borrow_mut(), translate, (client, service), events)
                },
            );
            result.unwrap();
        });
    }
}
