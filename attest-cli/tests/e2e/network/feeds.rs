//! What travels between nodes of this release: packed pages, and votes that arrive once.

use attest_protocol::{
    decode, encode, limits,
    wire::{Ask, FEED_BYTES, FEED_PROTOCOL, News, PackedAsk, Reply, Wish, log_topic},
};
use attest_testnet::{Answer, MemoryLog, MockPeer, Node, frame, noise, wait_until};

use crate::{easy_user, fixtures::nodes::await_peer, net};

#[test]
fn pages_travel_compressed_to_whoever_asks_for_that() {
    let net = net();
    let ([relay, far], mut log) =
        (["relay", "far"].map(|it| easy_user(&net, it)), MemoryLog::named("signer"));
    log.extend((0..1000).map(|index| [noise(index, 100), noise(0, 1900)].concat()));
    let mock = MockPeer::vouching("signer", &relay, &[]);
    mock.deliver(&relay, &log);
    let signer = log.tip().signer;
    let ask =
        |zstd| mock.send(&relay, &frame(&encode(&PackedAsk::Page { signer, start: 0, bytes: 9000, zstd })));
    assert!(matches!(ask(false)[..], [Reply::Page(_)]) && matches!(ask(true)[..], [Reply::Packed(_)]));

    far.trust(&log.key());
    far.peer(relay.address());
    await_entries(&far, 1000);
    assert!((100_000.0..250_000.0).contains(&far.metric("attest_received_bytes_total")));
}

#[test]
fn a_packed_page_that_swells_past_the_limit_or_is_no_page_is_its_senders_fault() {
    let (user, mut log) = (easy_user(&net(), "user"), MemoryLog::named("signer"));
    log.extend([vec![0; 100]]);
    user.trust(&log.key());
    let page = encode(&Reply::Page(log.page_from(0).unwrap()));
    let cases = [
        (Reply::Packed(page.clone()), "does not state a size"),
        (packed(&vec![0; limits::MESSAGE_BYTES + 1]), "does not state a size"),
        (packed(&encode(&packed(&page))), "does not fit the ask"),
    ];
    for (reply, reason) in cases {
        let (mock, before) = (MockPeer::start("mallory"), user.log().matches(reason).count());
        mock.hold(&log);
        let answer = Answer::replies(&[reply]);
        mock.on_ask(move |ask| matches!(ask, Ask::Page { .. }).then(|| answer.clone()));
        mock.connect(&user);
        wait_until(reason, || user.log().matches(reason).count() > before);
    }
    assert_eq!(user.metric("attest_entries_stored_total"), 0.0);

    let (honest, answer) = (MockPeer::start("honest"), Answer::replies(&[packed(&page)]));
    honest.on_ask(move |ask| matches!(ask, Ask::Page { .. }).then(|| answer.clone()));
    honest.connect(&user);
    honest.deliver(&user, &log);
}

#[test]
fn a_vote_reaches_each_follower_once_and_an_earlier_release_too_and_outlives_its_pusher() {
    let (net, mut log) = (net(), MemoryLog::named("signer"));
    // A diamond, with a mock at each end.
    let mut nodes = ["top", "left", "right", "bottom"].map(|name| net.node(name).init());
    for (node, peers) in nodes.iter().zip([&[][..], &[0], &[0], &[1, 2]]) {
        node.set("network.discovery", false);
        node.trust(&log.key());
        peers.iter().for_each(|at| node.peer(nodes[*at].address()));
    }
    nodes.iter_mut().for_each(Node::start);
    [0, 3]
        .iter()
        .for_each(|at| ["left", "right"].iter().for_each(|name| drop(await_peer(&nodes[*at], name))));
    let ([signer, listener], topic) =
        (["signer", "listener"].map(MockPeer::start), log_topic(log.tip().signer));
    listener.subscribe(&topic);
    signer.connect(&nodes[0]);
    listener.connect(&nodes[3]);
    let mut vote = |bottom: &Node| {
        let start = log.tip().size;
        log.extend([noise(start, 8000)]);
        signer.gossip(&topic, &encode(&News::Page(log.page_from(start).unwrap())));
        await_entries(bottom, start + 1);
    };
    let received =
        |nodes: &[Node]| nodes.iter().map(|it| it.metric("attest_received_bytes_total")).sum::<f64>();

    (0..3).for_each(|_| vote(&nodes[3]));
    let before = received(&nodes[1..]);
    (0..20).for_each(|_| vote(&nodes[3]));
    let copies = (received(&nodes[1..]) - before) / (20.0 * 8000.0);
    assert!(copies < 3.9, "three followers got {copies} copies of each vote");
    wait_until("the earlier release has heard a vote", || {
        listener.gossip_heard().iter().any(|heard| matches!(decode(heard), Ok(News::Page(_))))
    });

    for side in [1, 2] {
        nodes[side].kill();
        vote(&nodes[3]);
        nodes[side].start();
    }
}

#[test]
fn a_wish_of_a_later_release_is_skipped_and_an_invalid_one_is_its_senders_fault() {
    let (node, mock) = (easy_user(&net(), "node"), MockPeer::start("mock"));
    mock.connect(&node);
    let follow = [frame(&encode(&"a_new_wish")), frame(&encode(&Wish::Follow(vec![node.key_id()])))].concat();
    let mut feed = mock.open_and_stall(&node, FEED_PROTOCOL, &follow).unwrap();
    wait_until("tips come", || mock.hears(&mut feed) == Some(true));
    assert_eq!(node.metric("attest_invalid_messages_total"), 0.0);

    for (count, bytes) in [(1.0, frame(&[0xff; 8])), (2.0, (FEED_BYTES as u32 + 1).to_be_bytes().into())] {
        let _feed = mock.open_and_stall(&node, FEED_PROTOCOL, &bytes);
        wait_until("it is counted", || node.metric("attest_invalid_messages_total") == count);
    }
    wait_until("the first feed has given way", || mock.hears(&mut feed) == Some(false));
}

fn packed(message: &[u8]) -> Reply {
    Reply::Packed(zstd::bulk::compress(message, 1).unwrap())
}

fn await_entries(node: &Node, count: u64) {
    wait_until("the entries are stored", || node.metric("attest_entries_stored_total") == count as f64);
}
