//! How large a NAR may be, and how many may be on their way.

use std::thread;

use attest_protocol::{
    encode,
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MockPeer, Node, Response, frame};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use super::capped;
use crate::net;

#[test]
fn a_nar_that_unpacks_to_more_than_its_size_is_cut_off() {
    let (node, claim) = (capped(&net(), |_| {}), Claim::new("tool", &[0; 1 << 20]));
    let peer = MockPeer::vouching("peer", &node, &[&claim]);
    // 64 GiB, in frames that zstd reads as one stream.
    let zeros = zstd::encode_all(&vec![0; 64 << 20][..], 1).unwrap();
    peer.serve_nar(Answer::compressed(&zeros.repeat(1024)));

    assert_eq!(download(&node, &claim).status, 404);
    assert_eq!(node.metric("attest_bad_nars_total"), 1.0);
}

#[test]
fn a_nar_that_needs_a_zstd_window_over_8_mib_is_refused() {
    let (node, claim) = (capped(&net(), |_| {}), Claim::new("tool", b"contents"));
    let peer = MockPeer::vouching("peer", &node, &[&claim]);
    for (window_log, status) in [(23, 200), (24, 404), (30, 404)] {
        // A frame that names its window, with one last block that is stored as it is.
        let (header, block) = ([0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3], claim.nar.len() << 3 | 1);
        let zstd = [&header, &block.to_le_bytes()[..3], &claim.nar].concat();
        peer.serve_nar(Answer::compressed(&zstd));
        assert_eq!(download(&node, &claim).status, status, "for a window of 2^{window_log}");
    }
}

#[test]
fn a_nar_over_the_configured_size_is_not_fetched() {
    let node = capped(&net(), |node| node.set("limits.nar_size", "1 MiB"));
    let claim = Claim::new("tool", &[0; 1 << 20]);
    let peer = MockPeer::vouching("peer", &node, &[&claim]);
    peer.serve_nar(Answer::nar(&claim.nar));

    let response = download(&node, &claim);
    assert!(response.status == 404 && response.text().contains("limits.nar_size"), "{}", response.text());
    assert!(!peer.asks().iter().any(|ask| matches!(ask, Ask::Nar { .. })));
}

#[test]
fn a_nar_larger_than_the_nodes_memory_streams_from_a_peer_to_nix() {
    let net = net();
    let (builder, mut user, laptop) = (capped(&net, |_| {}), net.node("user").init(), net.store("laptop"));
    user.employ(&builder);
    user.quorum(1);
    user.cap_memory(super::MEMORY_CAP);
    user.start();
    let large = net.define(r#"mk "large" { } "truncate -s 450M $out""#);

    user.submit(&large).ok();
    laptop.install(&user, &large.out).ok();
    assert_eq!(laptop.real(&large.out).metadata().unwrap().len(), 450 << 20);
    assert!(builder.metric("attest_sent_bytes_total") < 1e6, "it travels compressed");
}

#[test]
fn more_downloads_than_there_are_slots_wait_their_turn() {
    let (node, claim) = (capped(&net(), |_| {}), Claim::new("tool", &[0; 100_000]));
    let peer = MockPeer::vouching("peer", &node, &[&claim]);
    peer.serve_nar(Answer::nar(&claim.nar));

    thread::scope(|scope| {
        let downloads: Vec<_> = (0..100).map(|_| scope.spawn(|| download(&node, &claim))).collect();
        assert!(downloads.into_iter().all(|download| download.join().unwrap().body == claim.nar));
    });
}

#[test]
fn a_peer_that_asks_for_nars_and_reads_none_does_not_hold_up_others() {
    let node = capped(&net(), |_| {});
    let mut contents = vec![0; 3 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut contents);
    let claim = Claim::new("tool", &contents);
    node.store.import(&claim.out, &claim.nar, &[]);
    let friend = MockPeer::vouching("friend", &node, &[&claim]);
    let contents = &claim.attestation.outputs[0].contents;
    let ask = Ask::Nar { path: contents.out().clone(), nar_hash: contents.nar_hash };

    let mocks = ["one", "two", "three", "four", "five"].map(MockPeer::start);
    let mut open = Vec::new();
    for mock in &mocks {
        mock.connect(&node);
        open.extend((0..30).map(|_| mock.send_and_stall(&node, &frame(&encode(&ask))).unwrap()));
    }
    assert!(matches!(friend.ask(&node, &ask)[..], [Reply::Bytes]));
    assert!(download(&node, &claim).body == claim.nar);
}

fn download(node: &Node, claim: &Claim) -> Response {
    node.http("GET", node.narinfo(&claim.out).unwrap().url())
}
