//! The gate's entries: where they point, when they go, and what happens without one.

use std::io::{ErrorKind, Read, Write};
use std::sync::mpsc;

use handoff_lab::{PATIENCE, wait_until};
use handoff_user::{Error, Flow, Gate, GateOptions, Whereabouts};

use crate::rig::*;

#[test]
fn packets_follow_a_connection_on_any_tour_and_its_entries_go_when_it_ends() {
    let rig = Rig::<3>::new();
    let (client, mut stream) = rig.connect();
    for hop in [0, 1, 0, 1, 2, 1, 0, 2, 0, 1, 2].windows(2) {
        stream = rig.servers[hop[0]].give(stream, &rig.servers[hop[1]]).0;
        converse(&client, &stream);
    }
    rig.sweep();
    assert_eq!(rig.servers[0].gate.moved().unwrap()[0].to, address(2), "the detour is cut out");
    converse(&client, &stream);
    assert!(rig.servers.iter().all(|server| server.counter("dropped_expired") == 0));
    rig.assert_no_server_reset();
    drop((client, stream));
    let swept = || {
        rig.sweep();
        rig.entries() == [0; 3]
    };
    wait_until("the entries to go", swept).unwrap();
}

#[test]
fn a_full_table_declines_a_move_and_evicts_nothing() {
    let rig = Rig::with(|options| options.capacity(2));
    let [a, b] = &rig.servers;
    let moved =
        [(); 2].map(|()| rig.connect()).map(|(client, stream)| (client, a.give(stream, b).0));
    let (client, stream) = rig.connect();
    let declined = a.gate.freeze(stream).unwrap_err();
    assert!(matches!(declined.error, Error::TableFull), "{declined}");
    let stream = declined.stream.unwrap();
    converse(&client, &stream);
    rig.sweep();
    moved.iter().for_each(|(client, stream)| converse(client, stream));
    drop(moved);
    let swept = || {
        rig.sweep();
        rig.entries() == [0; 2]
    };
    wait_until("the entries to go", swept).unwrap();
    converse(&client, &a.give(stream, b).0);
}

#[test]
fn the_next_process_settles_what_a_dead_one_left_half_done() {
    let rig = Rig::new();
    let ([a, b], (client, stream), (_other, second)) = (&rig.servers, rig.connect(), rig.connect());
    let (offered, snapshot) = a.offer(stream, b);
    let stream = b.restore(&snapshot);
    std::mem::forget((offered, a.gate.freeze(second).unwrap()));
    let next =
        a.host.enter(|| Gate::open(GateOptions::new(a.address, [SERVICE]))).unwrap().unwrap();
    assert_eq!((next.entries().unwrap(), next.moved().unwrap()[0].flow), (1, snapshot.flow()));
    converse(&client, &stream);
}

#[test]
fn packets_that_no_entry_explains_wait_for_their_owner_and_draw_no_reset() {
    let (report, strays) = mpsc::channel();
    let rig = Rig::with(|options| {
        let report = report.clone();
        options.on_stray(move |flow| report.send(flow).unwrap_or(()))
    });
    let ([a, b], (mut client, stream)) = (&rig.servers, rig.connect());
    let (flow, (stream, _)) = (Flow::of(&stream).unwrap(), a.give(stream, b));
    let lose_entry = || a.gate.settle(&a.gate.moved().unwrap()[0], Whereabouts::Unknown).unwrap();
    lose_entry();
    client.write_all(b"astray").unwrap();
    assert_eq!(strays.recv_timeout(PATIENCE), Ok(flow));
    a.host.enter(|| a.gate.redirect(flow, b.address)).unwrap().unwrap();
    expect(&stream, b"astray");
    converse(&client, &stream);
    rig.assert_no_server_reset();

    lose_entry();
    client.write_all(b"astray").unwrap();
    assert_eq!(strays.recv_timeout(PATIENCE), Ok(flow));
    a.gate.disown(flow);
    assert_eq!(client.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}
