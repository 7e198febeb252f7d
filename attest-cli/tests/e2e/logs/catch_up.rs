//! Logs outlive processes, and reach whoever follows them from whoever has them.

use attest_protocol::wire::{Ask, News, log_topic};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, wait_until};

use crate::{easy_user, net, votes};

#[test]
fn after_kill_9_of_every_node_the_verdicts_are_all_there() {
    let net = net();
    let (user, [alice, bob]) = net.cluster();
    let mut nodes = [user, alice, bob];
    for builder in 1..3 {
        (1..3).for_each(|signer| nodes[builder].trust(nodes[signer].key()));
    }
    let (words, unreproducible) = (net.sample("words"), net.sample("unreproducible"));
    nodes[0].submit(&words).ok();
    nodes[0].submit(&unreproducible).exits(4);
    let before =
        nodes.each_ref().map(|node| [&words, &unreproducible].map(|it| node.await_votes(&it.out, 2)));

    nodes.iter_mut().for_each(|node| node.kill());

    // One at a time, so that none can learn from another what it lost.
    for (node, before) in nodes.iter_mut().zip(before) {
        node.start();
        assert_eq!([&words, &unreproducible].map(|package| node.query(&package.out)), before);
        assert!(node.narinfo(&words.out).is_some());
        node.stop();
    }
}

#[test]
fn a_newcomer_catches_up_from_a_node_that_signed_nothing_with_every_signer_offline() {
    let net = net();
    let (user, mut builders) = net.cluster::<2>();
    let words = net.sample("words");
    user.submit(&words).ok();
    user.set("network.share", "accepted");
    user.store.install(&user, &words.out).ok();
    builders.iter_mut().for_each(|builder| builder.kill());

    let mut newcomer = net.node("newcomer").init();
    builders.iter().for_each(|builder| newcomer.trust(builder.key()));
    newcomer.peer(user.address());
    newcomer.start();

    assert_eq!(votes(&newcomer.await_status(&words.out, "accepted"), "operator"), ["alice", "bob"]);
    net.store("laptop").install(&newcomer, &words.out).ok();
}

#[test]
fn a_log_of_many_pages_passes_through_a_relay() {
    let net = net();
    let (relay, far) = (easy_user(&net, "relay"), easy_user(&net, "far"));
    let claims: Vec<_> = (0..9000).map(|index| Claim::new(&format!("tool-{index}"), b"contents")).collect();
    let signer = MockPeer::vouching("signer", &relay, &claims.iter().collect::<Vec<_>>());
    let key = signer.key();
    drop(signer);

    far.trust(&key);
    far.peer(relay.address());

    far.await_status(&claims[8999].out, "accepted");
    for index in [0, 4095, 4096, 8191, 8192] {
        assert_eq!(far.status(&claims[index].out), "accepted");
    }
}

#[test]
fn news_spreads_by_gossip_alone() {
    let net = net();
    let user = easy_user(&net, "user");
    // This mock holds no log, so the node cannot fetch what it gossips.
    let (mock, mut log, claim) =
        (MockPeer::start("mock"), MemoryLog::named("signer"), Claim::new("tool", b""));
    user.trust(&log.key());
    mock.connect(&user);

    let page = log.append(&claim.entry());
    mock.gossip(&log_topic(page.signer()), &attest_protocol::encode(&News::Page(page)));
    user.await_status(&claim.out, "accepted");
}

#[test]
fn a_node_stores_only_the_logs_that_it_follows() {
    let net = net();
    let user = easy_user(&net, "user");
    let (theirs, ours) = (Claim::new("theirs", b""), Claim::new("ours", b""));
    let (mock, stranger) =
        (MockPeer::vouching("friend", &user, &[]), MemoryLog::claiming("stranger", &[&theirs]));
    mock.hold(&stranger);
    mock.deliver(&user, &MemoryLog::claiming("friend", &[&ours]));

    let signer = stranger.tip().signer;
    assert_eq!(mock.tip_at(&user, signer), None);
    assert!(
        !mock.asks().iter().any(|ask| matches!(ask, Ask::Page { signer: asked, .. } if *asked == signer))
    );
    assert_eq!(user.status(&theirs.out), "unknown");
}

#[test]
fn an_entry_of_an_unknown_kind_is_relayed_and_counts_for_nothing() {
    let net = net();
    let user = easy_user(&net, "user");
    let (future, present) = (Claim::new("future", b""), Claim::new("present", b""));
    let mut next_version = future.entry().to_bytes().unwrap();
    next_version[1] += 1;
    let entries = [b"\xc8\x01a kind to come".to_vec(), next_version, present.entry().to_bytes().unwrap()];
    let (mock, mut log) = (MockPeer::vouching("signer", &user, &[]), MemoryLog::named("signer"));
    log.extend(entries.clone());
    mock.deliver(&user, &log);

    assert_eq!([&future, &present].map(|claim| user.status(&claim.out)), ["unknown", "accepted"]);
    let page = mock.page_at(&user, log.tip().signer, 0).unwrap();
    assert!(page.entries().map(|(_, bytes)| bytes).eq(entries.iter().map(Vec::as_slice)));
}

#[test]
fn a_peer_that_promises_entries_and_withholds_them_only_delays() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), Claim::new("tool", b""));
    let (log, idler, honest) =
        (MemoryLog::claiming("signer", &[&claim]), MockPeer::start("idler"), MockPeer::start("honest"));
    user.trust(&log.key());
    idler.hold(&log);
    idler.on_ask(|ask| matches!(ask, Ask::Page { .. }).then(|| Answer::Stall(Vec::new())));
    idler.connect(&user);
    idler.announce(&user);
    wait_until("the idler is asked", || idler.asks().iter().any(|ask| matches!(ask, Ask::Page { .. })));

    honest.connect(&user);
    honest.deliver(&user, &log);
    assert_eq!(user.status(&claim.out), "accepted");
}

#[test]
fn peers_in_step_exchange_bytes_by_their_signers_and_not_by_their_entries() {
    let net = net();
    let cost = |signers: usize, entries: usize| {
        let node = easy_user(&net, &format!("node{signers}-{entries}"));
        let log = |index| {
            let (name, mut log) = (format!("signer{index}"), MemoryLog::named(&format!("signer{index}")));
            log.extend(vec![vec![0xff; 100]; entries]);
            MockPeer::vouching(&name, &node, &[]).deliver(&node, &log);
            log
        };
        let (logs, peer): (Vec<_>, _) = ((0..signers).map(log).collect(), MockPeer::start("peer"));
        logs.iter().for_each(|log| peer.hold(log));
        peer.connect(&node);
        let replies = peer.ask(&node, &Ask::Tips(logs.iter().map(MemoryLog::tip).collect()));
        wait_until("the node has compared", || peer.asks().iter().any(|ask| matches!(ask, Ask::Tips(_))));
        assert!(!peer.asks().iter().any(|ask| matches!(ask, Ask::Page { .. })));
        attest_protocol::encode(&replies).len()
    };
    let (few, long, many) = (cost(1, 300), cost(1, 9000), cost(4, 300));
    assert!(few == long && (3 * few..4 * few).contains(&many), "{few} {long} {many}");
}
