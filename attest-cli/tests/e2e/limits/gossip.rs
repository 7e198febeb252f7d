//! How large gossip may be, and how much of it is heard and passed on.

use attest_protocol::{
    encode, limits,
    wire::{CALLS_TOPIC, News, log_topic},
};
use attest_testnet::{Claim, MemoryLog, MockPeer, Node, wait_until};

use super::capped;
use crate::net;

#[test]
fn gossip_is_stored_up_to_its_size_limit() {
    let node = capped(&net(), |_| {});
    let (mock, log) = (MockPeer::vouching("signer", &node, &[]), MemoryLog::named("signer"));
    let (signer, topic) = (log.tip().signer, log_topic(log.tip().signer));
    let news = |entry: usize| {
        let mut log = log.clone();
        log.extend([vec![0; entry]]);
        encode(&News::Page(log.page_from(0).unwrap()))
    };
    let fitting = limits::GOSSIP_BYTES - (news(1 << 16).len() - (1 << 16));

    // Had more than one of these been heard, they would convict their signer.
    let sender = MockPeer::start("sender");
    sender.connect(&node);
    sender.gossip(&topic, &news(4 * fitting));
    mock.gossip(&topic, &news(fitting + 1));
    mock.gossip(&topic, &news(fitting));
    wait_until("the last is stored", || mock.tip_at(&node, signer).unwrap().size == 1);
    assert!(!mock.tip_at(&node, signer).unwrap().convicted);
    assert_eq!(node.metric("attest_invalid_messages_total"), 1.0);
}

#[test]
fn gossip_of_the_full_size_is_heard_with_more_right_behind_it() {
    let node = capped(&net(), |_| {});
    let (mock, mut log) = (MockPeer::vouching("signer", &node, &[]), MemoryLog::named("signer"));
    let signer = log.tip().signer;
    let mut next = |start| {
        log.extend([vec![0; limits::GOSSIP_BYTES - 1024]]);
        encode(&News::Page(log.page_from(start).unwrap()))
    };
    Vec::from_iter((0..32).map(&mut next)).iter().for_each(|news| mock.gossip(&log_topic(signer), news));
    wait_until("all is stored", || mock.tip_at(&node, signer).unwrap().size == 32);
}

#[test]
fn a_peer_that_follows_the_most_signers_is_sent_gossip() {
    let node = capped(&net(), |_| {});
    let [caller, witness] = ["caller", "witness"].map(MockPeer::start);
    (0..limits::SIGNERS).for_each(|number| witness.subscribe(&format!("attest/1/log/{number:064}")));
    witness.subscribe(CALLS_TOPIC);
    [&caller, &witness].iter().for_each(|mock| mock.connect(&node));
    await_echo(&caller, &witness, "anyone");
}

#[test]
fn gossip_that_overflows_its_queue_is_made_up_by_sync() {
    let node = capped(&net(), |_| {});
    let (mock, mut log) = (MockPeer::vouching("signer", &node, &[]), MemoryLog::named("signer"));
    let topic = log_topic(log.tip().signer);
    let mut send = |entries| {
        let start = log.tip().size;
        log.extend(vec![vec![0]; entries]);
        encode(&News::Page(log.page_from(start).unwrap()))
    };
    // Full pages keep the node busy while the small ones arrive.
    wait_until("some is dropped", || {
        let burst: Vec<_> = [limits::PAGE_ENTRIES; 8].into_iter().chain([1; 400]).map(&mut send).collect();
        burst.iter().for_each(|news| mock.gossip(&topic, news));
        node.metric("attest_dropped_gossip_total") > 0.0
    });
    let claim = Claim::new("tool", b"");
    log.append(&claim.entry());
    mock.deliver(&node, &log);
    assert_eq!(node.status(&claim.out), "accepted");
}

#[test]
fn a_call_is_passed_on_only_within_ten_minutes_of_its_time() {
    let node = capped(&net(), |_| {});
    let (_first, witness) = caller_and_witness(&node);
    // The first may have used up its calls of this second.
    let caller = MockPeer::start("second");
    caller.connect(&node);
    let calls = [-700, 700, -300]
        .map(|age| encode(&News::Call(caller.card(|card| card.time = card.time.saturating_add_signed(age)))));
    calls.iter().for_each(|call| caller.gossip(CALLS_TOPIC, call));
    wait_until("the last is passed on", || witness.gossip_heard().contains(&calls[2]));
    assert!(!witness.gossip_heard().iter().any(|heard| calls[..2].contains(heard)));
}

#[test]
fn a_flood_of_calls_is_not_passed_on_whole() {
    let node = capped(&net(), |_| {});
    let (caller, witness) = caller_and_witness(&node);
    let calls: Vec<_> = (0..200).map(|number| call(&caller, &format!("flood {number}"))).collect();
    let start = std::time::Instant::now();
    calls.iter().for_each(|call| caller.gossip(CALLS_TOPIC, call));
    await_echo(&caller, &witness, "after");
    let passed = witness.gossip_heard().iter().filter(|heard| calls.contains(heard)).count();
    assert!((1..=20 * (start.elapsed().as_secs() + 2)).contains(&(passed as u64)), "{passed}");
}

/// Two peers between which the node passes on calls.
fn caller_and_witness(node: &Node) -> (MockPeer, MockPeer) {
    let [caller, witness] = ["caller", "witness"].map(MockPeer::start);
    witness.subscribe(CALLS_TOPIC);
    [&caller, &witness].iter().for_each(|mock| mock.connect(node));
    await_echo(&caller, &witness, "before");
    (caller, witness)
}

/// Calls, slowly enough for the node's limit, until the witness hears it.
fn await_echo(caller: &MockPeer, witness: &MockPeer, word: &str) {
    let mut sent = Vec::new();
    wait_until("a call is passed on", || {
        sent.push(call(caller, &format!("{word} {}", sent.len())));
        sent.last().iter().for_each(|call| caller.gossip(CALLS_TOPIC, call));
        std::thread::sleep(std::time::Duration::from_millis(100));
        witness.gossip_heard().iter().any(|heard| sent.contains(heard))
    });
}

fn call(caller: &MockPeer, label: &str) -> Vec<u8> {
    encode(&News::Call(caller.card(|card| card.addresses = vec![label.into()])))
}
