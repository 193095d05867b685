//! The states and options that a connection can have when it moves.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use handoff_lab::wait_until;
use handoff_user::{Flow, Path, Whereabouts};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::rig::*;
use crate::script::{Script, Syn, past};

#[test]
fn exactly_the_negotiated_options_are_restored() {
    let rig = Rig::new();
    let ([a, b], mut client) = (&rig.servers, Script::new(&rig));
    for case in 0..32 {
        let [timestamps, sack, scaling, ecn, small] = [1, 2, 4, 8, 16].map(|bit| case & bit != 0);
        let mss = if small { 200 } else { 1460 };
        let syn = Syn { timestamps, sack, scaling, ecn, mss, ..Syn::from_port(2000 + case) };
        let stream = client.connect(&rig, syn);
        client.send(b"request");
        let promised = u32::from(client.acknowledged().tcp.window_size) << client.server_shift;
        let (mut stream, _) = a.give(stream, b);
        expect(&stream, b"request");

        SockRef::from(&stream).set_send_buffer_size(200_000).unwrap();
        let reply = noise(12_000);
        stream.write_all(&reply).unwrap();
        let first = client.until(|segment| !segment.payload.is_empty());
        assert_ne!(first.sender, client.gateway, "the reply comes straight from the target");
        assert_eq!(first.payload.len(), usize::from(mss) - if timestamps { 12 } else { 0 });
        let window = u32::from(first.tcp.window_size) << client.server_shift;
        assert!((promised..4 * promised).contains(&window), "{promised} became {window}: {syn:?}");
        assert!(reply.starts_with(&first.payload));
        client.ack = first.end();
        client.send(b"");
        client.expect(&reply[first.payload.len()..]);

        // Read without its shift, the window would not take these at once.
        stream.write_all(&reply[..1000]).unwrap();
        client.ack = client.ack.wrapping_add(1000);
        let end = client.ack;
        client.until(|segment| segment.end() == end);
        client.send(b"");

        client.send_with(b"early", |tcp| tcp.sequence_number += 10);
        assert_eq!(client.until(|segment| segment.payload.is_empty()).has_sack(), sack, "{syn:?}");
    }
}

/// Moves a connection with unread, unsent and unacknowledged data, and a segment partly acknowledged.
fn move_with_queues(rig: &Rig<2>, client: &mut Script, mut stream: TcpStream) {
    let ([a, b], reply, request) = (&rig.servers, noise(10_000), noise(1000));
    client.send(&request);
    client.acknowledged();
    stream.write_all(&reply).unwrap();
    let start = client.ack;
    client.until(|segment| past(segment.end(), start) > 2000);
    client.ack = start.wrapping_add(100);
    client.send(b"");
    wait_until("the ACK to arrive", || Path::of(&stream).unwrap().queued == 9900).unwrap();

    let (stream, snapshot) = a.give(stream, b);
    assert!(snapshot.unacknowledged() > 1900 && snapshot.unsent() >= 5900, "{snapshot:?}");
    assert_eq!((snapshot.unacknowledged() + snapshot.unsent(), snapshot.unread()), (9900, 1000));
    // What the source sent counts as lost, so the target has to repeat it.
    let source = client.gateway;
    client.until(|segment| segment.sender != source);
    client.expect(&reply[100..]);
    client.send(b"more");
    expect(&stream, &[&request[..], b"more"].concat());
}

#[test]
fn every_queue_moves_even_from_the_middle_of_a_segment() {
    let rig = Rig::new();
    let mut client = Script::new(&rig);
    for (port, timestamps) in [(2000, true), (2001, false)] {
        let stream = client.connect(&rig, Syn { timestamps, ..Syn::from_port(port) });
        move_with_queues(&rig, &mut client, stream);
    }
}

#[test]
fn sequence_numbers_wrap_within_both_queues() {
    let rig = Rig::new();
    let mut client = Script::new(&rig);
    // The server's first number cannot be chosen, but one in 1,000 is near enough to the end.
    let distance = (2000..60_000).find_map(|port| {
        client.begin(Syn { isn: u32::MAX - 500, ..Syn::from_port(port) });
        let distance = client.ack.wrapping_neg() as usize;
        let near = (2000..4 << 20).contains(&distance);
        client.send_with(b"", |tcp| tcp.rst = !near);
        near.then_some(distance)
    });
    let (stream, filler) = (rig.accept(), noise(distance.unwrap() - 1000));
    thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&filler).unwrap());
        client.expect(&filler);
    });
    assert_eq!(client.ack, 1000_u32.wrapping_neg());
    move_with_queues(&rig, &mut client, stream);
}

#[test]
fn data_out_of_order_is_not_acknowledged_and_comes_again() {
    let rig = Rig::new();
    let ([a, b], mut client) = (&rig.servers, Script::new(&rig));
    let stream = client.connect(&rig, Syn::from_port(2000));
    client.send_with(b"second", |tcp| tcp.sequence_number += 6);
    client.until(|segment| segment.has_sack());
    let (stream, snapshot) = a.give(stream, b);
    assert_eq!(snapshot.unread(), 0);
    client.send(b"first ");
    assert!(!client.acknowledged().has_sack());
    client.send(b"second");
    expect(&stream, b"first second");
}

#[test]
fn a_duplicate_syn_gets_no_answer_during_or_after_a_move() {
    let rig = Rig::new();
    let ([a, b], mut client) = (&rig.servers, Script::new(&rig));
    let (offered, snapshot) = a.offer(client.connect(&rig, Syn::from_port(2000)), b);
    a.counts("held", || client.send_syn());
    let mut stream = b.restore(&snapshot);
    a.counts("dropped_duplicate_syn", || offered.accepted().unwrap());
    a.counts("dropped_duplicate_syn", || client.send_syn());
    stream.write_all(b"reply").unwrap();
    let next = client.until(|segment| segment.tcp.syn || !segment.payload.is_empty());
    assert_eq!(next.payload, b"reply");
}

#[test]
fn a_reused_port_gets_past_the_old_entry_and_the_old_socket() {
    let rig = Rig::new();
    let ([a, b], mut client) = (&rig.servers, Script::new(&rig));
    // Without timestamps the kernel will not reuse a socket in TIME_WAIT by itself.
    for (isn, closes) in [(9_000_000, true), (5000, false), (70_000, true), (1000, true)] {
        let stream = client.connect(&rig, Syn { isn, timestamps: false, ..Syn::from_port(2000) });
        let flow = Flow::of(&stream).unwrap();
        let (mut stream, _) = a.give(stream, b);
        client.send(b"request");
        expect(&stream, b"request");
        stream.write_all(b"reply").unwrap();
        client.expect(b"reply");
        drop(stream);
        client.until(|segment| segment.tcp.fin);
        // Otherwise the old socket is left waiting for the ACK of its FIN.
        if closes {
            client.ack = client.ack.wrapping_add(1);
            client.send_with(b"", |tcp| tcp.fin = true);
            client.seq += 1;
            client.acknowledged();
            wait_until("TIME_WAIT", || b.gate.locate(flow).unwrap() == Whereabouts::Unknown)
                .unwrap();
        }
    }
    assert_eq!(a.counter("stale_entries"), 3);
}

#[test]
fn the_round_trip_time_moves_too_so_that_a_first_loss_is_soon_repaired() {
    let rig = Rig::new();
    let ([a, b], mut client) = (&rig.servers, Script::new(&rig));
    client.begin(Syn::from_port(2000));
    // The path's delay.
    thread::sleep(Duration::from_millis(50));
    client.send(b"request");
    let stream = rig.accept();
    let before = Path::of(&stream).unwrap().rtt;
    let (mut stream, _) = a.give(stream, b);
    wait_until("the target to time an ACK", || Path::of(&stream).unwrap().queued == 0).unwrap();
    let after = Path::of(&stream).unwrap().rtt;
    assert!(after + Duration::from_millis(2) >= before, "{before:?} became {after:?}");

    stream.write_all(b"reply").unwrap();
    let lost = client.until(|segment| !segment.payload.is_empty());
    assert_eq!((lost.tcp.sequence_number, &lost.payload[..]), (client.ack, &b"reply"[..]));
    let since = Instant::now();
    client.expect(b"reply");
    println!("repaired after {:?}", since.elapsed());
}

#[test]
fn a_client_that_offers_mptcp_falls_back_to_tcp_and_moves() {
    let rig = Rig::new();
    let [a, b] = &rig.servers;
    let socket =
        rig.client.enter(|| Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::MPTCP)));
    let Ok(socket) = socket.unwrap() else { return eprintln!("skipped: this kernel has no MPTCP") };
    socket.connect(&SERVICE.into()).unwrap();
    let (mut client, (stream, _)) = (patient(socket.into()), a.give(rig.accept(), b));
    converse(&client, &stream);
    drop(stream);
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    assert_eq!(rig.client.counters().unwrap()["MPTcpExtMPCapableFallbackSYNACK"], 1);
}
