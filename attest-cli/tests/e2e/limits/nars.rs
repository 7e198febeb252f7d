//! How large a NAR may be.

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{Answer, Claim, MockPeer, made_up_path, wait_until, wait_until_held_at};

use super::{capped, download, nar_asks, with_window};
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
        peer.serve_nar(Answer::compressed(&with_window(window_log, &claim.nar)));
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
    assert_eq!(nar_asks(&peer), 0);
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
fn a_build_log_that_unpacks_without_end_is_cut_off() {
    let (node, mock) = (capped(&net(), |_| {}), MockPeer::start("builder"));
    let card = Answer::replies(&[Reply::Card(mock.card(|card| card.builder = true))]);
    let endless = Answer::compressed(&zstd::encode_all(&vec![b'x'; 1 << 20][..], 1).unwrap().repeat(1024));
    mock.on_ask(move |ask| match ask {
        Ask::Card => Some(card.clone()),
        Ask::BuildLog(_) => Some(endless.clone()),
        _ => None,
    });
    mock.connect(&node);
    wait_until("the log is asked for, and found too long", || {
        node.attest(&["log", &made_up_path("tool.drv").to_string()]).exits(1);
        node.log().contains("more bytes than it should")
    });
}

#[test]
fn at_most_16_small_nars_are_fetched_ahead() {
    let node = capped(&net(), |_| {});
    let small = (0..30).map(|index| Claim::new(&format!("small-{index}"), &[index]));
    // By its name it would be the first.
    let claims: Vec<_> = small.chain([Claim::new("large", &vec![0; 16 << 20])]).collect();
    let peer = MockPeer::vouching("peer", &node, &Vec::from_iter(&claims));
    let urls: Vec<_> =
        claims.iter().map(|claim| node.narinfo(&claim.out).unwrap().url().to_owned()).collect();

    node.http("GET", &urls[0]);
    wait_until_held_at("asks for NARs", 1 + 16, || nar_asks(&peer));
    assert!(!peer.asks().iter().any(|ask| matches!(ask, Ask::Nar { path, .. } if path.name() == "large")));
}
