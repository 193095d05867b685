use proptest::prelude::*;

use super::*;

fn receiver(key: u8, host: u8) -> Receiver {
    Receiver::new(&Key::from_bytes([key; 32]), Role::Dispatcher, [10, 0, 0, host].into()).unwrap()
}

fn sealed(sender: &mut Sender) -> Vec<u8> {
    sender.seal(b"body", &mut Vec::new()).to_vec()
}

fn notice(receiver: &mut Receiver, datagram: &[u8]) -> Vec<u8> {
    let Ok(Received::WrongEpoch(ticket)) = receiver.open(datagram) else { panic!("no notice") };
    receiver.notice(ticket, &mut Vec::new()).to_vec()
}

fn introduced(receiver: &mut Receiver) -> Sender {
    let key = Key::from_bytes([1; 32]);
    let mut sender = Sender::new(&key, Role::Dispatcher, [10, 0, 0, 1].into()).unwrap();
    let notice = notice(receiver, &sealed(&mut sender));
    assert_eq!(addressee(&notice), Some(sender.id()));
    assert_eq!(sender.open(&notice), Ok(Returned::NewEpoch));
    sender
}

fn taken(receiver: &mut Receiver, datagram: &[u8]) -> bool {
    matches!(receiver.open(datagram), Ok(Received::Message(b"body", _)))
}

#[test]
fn a_message_and_its_reply_count_once_and_only_where_they_are_meant() {
    let mut receiver = receiver(1, 1);
    let (mut sender, mut other) = (introduced(&mut receiver), introduced(&mut receiver));
    let message = sealed(&mut sender);
    let Ok(Received::Message(b"body", ticket)) = receiver.open(&message) else { panic!() };
    let reply = receiver.reply(ticket, b"yes", &mut Vec::new()).to_vec();
    assert_eq!(receiver.open(&message).unwrap_err(), Rejected::Replay);
    assert_eq!(receiver.open(&reply).unwrap_err(), Rejected::Malformed);
    assert_eq!(sender.open(&message), Err(Rejected::Malformed));
    sealed(&mut other);
    assert_eq!(other.open(&reply), Err(Rejected::Replay));
    assert_eq!(sender.open(&reply), Ok(Returned::Reply(b"yes")));
    assert_eq!(sender.open(&reply), Err(Rejected::Replay));
}

#[test]
fn another_key_or_another_node_rejects_it() {
    let message = sealed(&mut introduced(&mut receiver(1, 1)));
    assert_eq!(receiver(2, 1).open(&message).unwrap_err(), Rejected::Key);
    assert_eq!(receiver(1, 2).open(&message).unwrap_err(), Rejected::Key);
}

#[test]
fn a_restarted_receiver_takes_nothing_old_and_a_late_notice_does_not_mislead() {
    let mut sender = introduced(&mut receiver(1, 1));
    let late = notice(&mut receiver(1, 1), &sealed(&mut sender));
    let (mut restarted, old) = (receiver(1, 1), sealed(&mut sender));
    assert_eq!(sender.open(&notice(&mut restarted, &old)), Ok(Returned::NewEpoch));
    assert_eq!(sender.open(&late), Ok(Returned::Nothing));
    assert!(taken(&mut restarted, &sealed(&mut sender)));
    assert!(!taken(&mut restarted, &old));
}

#[test]
fn a_full_table_is_emptied_without_letting_a_replay_in() {
    let mut receiver = Receiver { max_senders: 3, ..receiver(1, 1) };
    let messages = [(); 4].map(|()| sealed(&mut introduced(&mut receiver)));
    let mut round = || messages.each_ref().map(|message| taken(&mut receiver, message));
    assert_eq!(round(), [true, true, true, false]);
    assert_eq!(round(), [false; 4]);
    assert!(receiver.senders.is_empty());
    let message = sealed(&mut introduced(&mut receiver));
    assert!(taken(&mut receiver, &message));
}

#[test]
fn every_bit_is_protected() {
    let mut receiver = receiver(1, 1);
    let message = sealed(&mut introduced(&mut receiver));
    for bit in 0..message.len() * 8 {
        let mut damaged = message.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let expected = if bit < 8 { Rejected::Version } else { Rejected::Key };
        assert_eq!(receiver.open(&damaged).unwrap_err(), expected);
    }
    assert!(taken(&mut receiver, &message));
}

proptest! {
    #[test]
    fn a_counter_is_admitted_once_unless_it_is_too_old(
        counters in prop::collection::vec(0..200_u64, 0..200),
    ) {
        let (mut window, mut seen) = (Window::default(), std::collections::BTreeSet::new());
        for counter in counters {
            let recent = seen.last().is_none_or(|highest| counter + 64 > *highest);
            prop_assert_eq!(window.admit(counter).is_ok(), seen.insert(counter) && recent);
        }
    }

    #[test]
    fn noise_is_rejected(mut noise in prop::collection::vec(any::<u8>(), 0..1300)) {
        let mut receiver = receiver(1, 1);
        noise.iter_mut().take(1).for_each(|version| *version = VERSION);
        prop_assert!(introduced(&mut receiver).open(&noise).is_err());
        prop_assert!(receiver.open(&noise).is_err());
    }
}
