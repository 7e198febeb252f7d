//! Connections, exchanges, messages and strikes.

use attest_protocol::{
    KeyId, encode, limits,
    sync::Tip,
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, frame, wait_until, wait_until_held_at};

use super::capped;
use crate::{easy_user, fixtures::nodes::await_peer, net};

#[test]
fn a_full_node_says_so_and_makes_room_for_known_peers_and_at_the_cost_of_idle_strangers() {
    let net = net();
    let node = capped(&net, |node| {
        node.set("limits.connections", 2);
        // It would dial the newcomer, and it has as many places again for that.
        node.set("network.discovery", false);
    });
    let [first, second, trusted] = ["first", "second", "trusted"].map(MockPeer::start);
    first.connect(&node);
    second.connect(&node);
    let newcomer = easy_user(&net, "newcomer");
    newcomer.peer(node.address());
    wait_until("the newcomer is told why", || {
        newcomer.attest(&["status"]).stdout.contains("the node is full")
    });
    assert!(node.problems().contains("raise `limits.connections`"));

    node.trust(&trusted.key());
    trusted.connect(&node);
    wait_until("the idlest stranger has given way", || !first.is_connected(&node));
    assert!(second.is_connected(&node));
    await_peer(&node, "newcomer");
    wait_until("the other has given way", || !second.is_connected(&node));
    assert!(trusted.is_connected(&node) && node.metric("attest_peers") == 2.0);
    assert_eq!(node.metric("attest_turned_away_peers_total{reason=\"evicted\"}"), 2.0);
}

#[test]
fn at_most_32_strangers_wait_for_a_place() {
    let node = capped(&net(), |node| node.set("limits.connections", 0));
    let mocks: Vec<_> = (0..33).map(|_| MockPeer::start("silent")).collect();
    for mock in &mocks {
        mock.on_ask(|_| Some(Answer::Stall(Vec::new())));
        mock.try_connect(&node);
    }
    wait_until("the first is closed", || !mocks[0].is_connected(&node));
    assert!(mocks[1..].iter().all(|mock| mock.is_connected(&node)));
    assert_eq!(
        node.metric("attest_turned_away_peers_total"),
        0.0,
        "the first was closed only for its silence"
    );
}

#[test]
fn no_more_peers_are_dialled_than_the_limit() {
    let node = capped(&net(), |node| node.set("limits.connections", 2));
    let mocks = ["first", "second", "third"].map(MockPeer::start);
    mocks.iter().for_each(|mock| node.peer(&mock.address()));
    wait_until_held_at("peers", 2, || node.metric("attest_peers") as usize);
}

#[test]
fn a_reply_may_be_only_as_large_as_its_ask_calls_for() {
    // Strikes lapse quickly, so that no mock is dropped before both asks.
    let node = capped(&net(), |node| node.set("limits.ban", "1s"));
    let claimed = Answer::Stall((limits::MESSAGE_BYTES as u32).to_be_bytes().into());
    // Room for all these replies would pass the cap.
    let mocks: Vec<_> = (0..50).map(|_| MockPeer::start("greedy")).collect();
    for mock in &mocks {
        let claimed = claimed.clone();
        mock.on_ask(move |_| Some(claimed.clone()));
        mock.try_connect(&node);
    }
    // A card's, and that of the tips of the node's one log.
    for limit in [limits::SHORT_REPLY_BYTES, limits::SHORT_REPLY_BYTES + limits::TIP_BYTES] {
        wait_until("each is refused", || {
            node.log().matches(&format!("limit of {limit} bytes")).count() >= 50
        });
    }
}

#[test]
fn a_card_past_its_size_is_not_kept() {
    let (node, mock) = (capped(&net(), |_| {}), MockPeer::start("wordy"));
    let card = Reply::Card(mock.card(|card| card.addresses = vec!["x".repeat(limits::CARD_BYTES)]));
    mock.on_ask(move |ask| matches!(ask, Ask::Card).then(|| Answer::replies(std::slice::from_ref(&card))));
    mock.connect(&node);
    wait_until("it is refused", || node.log().contains("card is over its limit"));
    assert!(!node.attest(&["status"]).ok().stdout.contains("wordy"));
}

#[test]
fn a_peer_with_32_open_exchanges_is_refused_and_others_are_served() {
    let node = capped(&net(), |_| {});
    let [greedy, other] = ["greedy", "other"].map(MockPeer::start);
    greedy.connect(&node);
    let _open: Vec<_> = (0..32).map(|_| greedy.send_and_stall(&node, &[0]).unwrap()).collect();

    wait_until(
        "it is refused",
        || matches!(&greedy.ask(&node, &Ask::Card)[..], [Reply::Refused(reason)] if reason.contains("32")),
    );
    assert!(other.try_connect(&node));
}

#[test]
fn a_gigabyte_of_unfinished_messages_is_not_held_and_pages_are_still_served() {
    let node = capped(&net(), |_| {});
    let friend = MockPeer::vouching("friend", &node, &[&Claim::new("tool", b"")]);
    let start = &frame(&vec![0; limits::MESSAGE_BYTES])[..100];
    let mocks: Vec<_> = (0..10).map(|_| MockPeer::start("greedy")).collect();
    let mut open = Vec::new();
    for mock in &mocks {
        mock.connect(&node);
        open.extend((0..26).map(|_| mock.send_and_stall(&node, start).unwrap()));
        assert!(matches!(mock.ask(&node, &Ask::Card)[..], [Reply::Card(_)]));
    }
    assert!(friend.page_at(&node, MemoryLog::named("friend").tip().signer, 0).is_some());
}

#[test]
fn a_message_past_its_size_or_length_limit_counts_as_invalid() {
    let node = capped(&net(), |_| {});
    let mock = MockPeer::start("mock");
    mock.connect(&node);
    let tips = |count| {
        let tip = Tip { signer: KeyId([7; 32]), size: 0, root: None, convicted: false };
        mock.ask(&node, &Ask::Tips(vec![tip; count]))
    };
    assert!(matches!(tips(limits::SIGNERS)[..], [Reply::Tips(_)]));

    assert!(matches!(tips(limits::SIGNERS + 1)[..], [] | [Reply::Refused(_)]));
    // The length alone is enough: the node does not wait for the bytes.
    let _open = mock.send_and_stall(&node, &(limits::MESSAGE_BYTES as u32 + 1).to_be_bytes());
    wait_until("both are counted", || node.metric("attest_invalid_messages_total") == 2.0);
}

#[test]
fn a_peer_is_dropped_at_its_third_invalid_message_and_stays_out() {
    let node = capped(&net(), |_| {});
    let [mallory, other] = ["mallory", "other"].map(MockPeer::start);
    mallory.connect(&node);
    for _ in 0..3 {
        assert!(matches!(mallory.ask(&node, &Ask::Card)[..], [Reply::Card(_)]));
        mallory.send(&node, &frame(&[0xff; 8]));
    }
    wait_until("it is dropped", || !mallory.is_connected(&node));
    assert!(!mallory.try_connect(&node));
    assert!(other.try_connect(&node));
}

#[test]
fn a_peer_of_a_later_release_is_refused_but_not_dropped() {
    let node = capped(&net(), |_| {});
    let mock = MockPeer::start("newer");
    mock.connect(&node);
    for _ in 0..5 {
        assert!(matches!(mock.send(&node, &frame(&encode(&"a_new_ask")))[..], [Reply::Refused(_)]));
    }
    assert_eq!(node.metric("attest_invalid_messages_total"), 0.0);
}
