use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;

fn sample() -> Snapshot {
    let tcp = TcpState {
        flow: Flow { client: ([10, 0, 0, 2], 99).into(), local: ([10, 0, 0, 100], 80).into() },
        client_isn: Some(1),
        send_seq: u32::MAX,
        receive_seq: 3,
        unsent: 2,
        mss: 1460,
        window_scale: Some([7, 9]),
        sack: true,
        clock: Some(10),
        round_trip: Some(11),
        window: Window([12, 13, 14, 15, 16]),
        send_buffer: Some(17),
        receive_buffer: None,
        nodelay: false,
        keep_alive: Some([18, 19, 20]),
    };
    Snapshot { tcp, outgoing: b"out".into(), incoming: b"in".into(), state: b"state".into() }
}

/// Hosts of different releases exchange these bytes. A new layout needs a new version.
#[test]
fn version_1_keeps_its_bytes() {
    let golden = [
        &[1][..],
        &[0, 10, 0, 0, 2, 99, 0, 10, 0, 0, 100, 80],
        &[1, 1, 0xff, 0xff, 0xff, 0xff, 0x0f, 3, 2, 0xb4, 0x0b],
        &[1, 7, 9, 1, 1, 10, 1, 11],
        &[12, 13, 14, 15, 16, 1, 17, 0],
        &[0, 1, 36, 38, 40],
        &[3, 2, 5],
        b"outinstate",
    ]
    .concat();
    assert_eq!(sample().to_bytes(), golden);
    assert_eq!(Snapshot::from_bytes(&golden).unwrap(), sample());
}

#[test]
fn another_version_or_length_is_refused() {
    let bytes = sample().to_bytes();
    assert!((0..bytes.len()).all(|length| Snapshot::from_bytes(&bytes[..length]).is_err()));
    assert!(Snapshot::from_bytes(&[&bytes[..], &[0]].concat()).is_err());
    let error = Snapshot::from_bytes(&[&[2], &bytes[1..]].concat()).unwrap_err();
    assert!(error.to_string().contains("version"), "{error}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn damaged_bytes_are_refused_or_read_as_a_usable_snapshot(
        edits in vec((any::<Index>(), prop_oneof![0..8_u8, any::<u8>()]), 1..4),
    ) {
        let mut bytes = sample().to_bytes();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        if let Ok(snapshot) = Snapshot::from_bytes(&bytes) {
            prop_assert_eq!(snapshot.unacknowledged() + snapshot.unsent(), snapshot.outgoing.len());
            let ack = crate::repair::primer_ack(&snapshot, snapshot.flow(), [0; 6]);
            prop_assert_eq!(ack.is_some(), snapshot.tcp.clock.and(snapshot.tcp.round_trip).is_some());
            prop_assert_eq!(Snapshot::from_bytes(&snapshot.to_bytes()).unwrap(), snapshot);
        }
    }
}
