//! How much may be on its way at once. What is past a limit waits, and then has its turn.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
};

use attest_protocol::{
    encode, limits,
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Node, frame, wait_until, wait_until_held_at};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use super::{capped, download, nar_asks};
use crate::net;

#[test]
fn two_pages_are_sent_to_a_peer_at_once_and_eight_to_all() {
    let (node, mut log) = (capped(&net(), |_| {}), MemoryLog::named("signer"));
    log.extend([vec![0; 1 << 20]]);
    MockPeer::vouching("signer", &node, &[]).deliver(&node, &log);
    answers_at_once(&node, &Ask::Page { signer: log.tip().signer, start: 0 }, (2, 8));
}

#[test]
fn eight_nars_are_sent_to_a_peer_at_once_and_32_to_all() {
    let node = capped(&net(), |_| {});
    let claim = stored(&node, 3 << 20);
    let contents = &claim.attestation.outputs[0].contents;
    answers_at_once(&node, &Ask::Nar { path: contents.out().clone(), nar_hash: contents.nar_hash }, (8, 32));
    assert!(download(&node, &claim).body == claim.nar);
}

/// Five peers each ask once more than their share, and take none of the answers.
fn answers_at_once(node: &Node, ask: &Ask, (each, all): (usize, usize)) {
    let mut mocks = Vec::new();
    let begun = |mocks: &mut [(Vec<(_, bool)>, MockPeer)]| {
        let mut count = 0;
        for (streams, mock) in mocks {
            for (stream, begun) in streams {
                *begun = *begun || mock.hears(stream) == Some(true);
                count += usize::from(*begun);
            }
        }
        count
    };
    for peers in 1..=5 {
        let mock = MockPeer::start("greedy");
        mock.connect(node);
        let open = (0..=each).map(|_| (mock.send_and_stall(node, &frame(&encode(ask))).unwrap(), false));
        mocks.push((open.collect(), mock));
        wait_until_held_at("answers", all.min(peers * each), || begun(&mut mocks));
    }
    mocks.drain(..4);
    wait_until_held_at("answers to the last peer", each, || begun(&mut mocks));
}

#[test]
fn one_large_ask_is_read_from_a_peer_at_once_and_eight_from_all() {
    let node = capped(&net(), |_| {});
    let large = frame(&encode(&"x".repeat(100_000)));
    // Such an ask is refused once it has been read. One that has just begun may not hold a slot yet.
    let waits = |mock: &MockPeer| {
        let mut stream = mock.send_and_stall(&node, &large).unwrap();
        thread::sleep(std::time::Duration::from_millis(300));
        mock.hears(&mut stream).is_none().then_some(stream)
    };
    let (mut holders, other) = (Vec::new(), MockPeer::start("other"));
    other.connect(&node);
    for _ in 0..8 {
        assert!(matches!(other.send(&node, &large)[..], [Reply::Refused(_)]));
        let mock = MockPeer::start("greedy");
        mock.connect(&node);
        holders.push((mock.send_and_stall(&node, &frame(&vec![0; limits::MESSAGE_BYTES])[..100]), mock));
        if let [(_, first)] = &holders[..] {
            wait_until("a peer's second ask waits", || waits(first).is_some());
        }
    }
    let mut ninth = attest_testnet::wait_for("the ninth peer's ask waits", || waits(&other));
    holders.pop();
    wait_until("it has its turn", || other.hears(&mut ninth) == Some(true));
}

#[test]
fn eight_nars_are_fetched_at_once() {
    let node = capped(&net(), |_| {});
    let claims: Vec<_> = (0..20).map(|index| Claim::new(&format!("tool-{index}"), &[index])).collect();
    let peer = MockPeer::vouching("peer", &node, &Vec::from_iter(&claims));
    peer.serve_nar(Answer::Stall(Vec::new()));

    thread::scope(|scope| {
        claims.iter().for_each(|claim| drop(scope.spawn(|| assert_eq!(download(&node, claim).status, 404))));
        wait_until_held_at("asks for NARs", 8, || nar_asks(&peer));
        drop(peer);
    });
}

#[test]
fn nix_is_sent_32_nars_at_once() {
    let node = capped(&net(), |_| {});
    // More than the kernel's buffers take.
    let url = node.narinfo(&stored(&node, 15 << 20).out).unwrap().url().to_owned();
    let ask = || {
        let mut connection = TcpStream::connect(node.url().trim_start_matches("http://")).unwrap();
        write!(connection, "GET /{url} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        connection
    };
    let mut held: Vec<_> = (0..32).map(|_| ask()).collect();
    for connection in &mut held {
        connection.set_nonblocking(true).unwrap();
        wait_until("it is answered", || connection.read_exact(&mut [0]).is_ok());
    }
    let extra = ask();
    extra.set_nonblocking(true).unwrap();
    wait_until_held_at("further answers", 0, || extra.peek(&mut [0]).unwrap_or(0));
    held.pop();
    wait_until("it has its turn", || extra.peek(&mut [0]).is_ok());
}

#[test]
fn clients_and_peers_that_stop_reading_lose_their_slots() {
    let node = capped(&net(), |_| {});
    let claim = stored(&node, 15 << 20);
    let (url, info) =
        (node.narinfo(&claim.out).unwrap().url().to_owned(), claim.attestation.outputs[0].info());
    let stall = |_| {
        let mut connection = TcpStream::connect(node.url().trim_start_matches("http://")).unwrap();
        write!(connection, "GET /{url} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        connection.read_exact(&mut [0]).unwrap();
        connection
    };
    let _clients: Vec<_> = (0..32).map(stall).collect();
    let ask = Ask::Nar { path: info.path, nar_hash: info.nar_hash };
    let [peers @ .., last] = [(); 5].map(|()| MockPeer::start("peer"));
    let mut streams = Vec::new();
    for peer in &peers {
        peer.connect(&node);
        for _ in 0..8 {
            let mut stream = peer.send_and_stall(&node, &frame(&encode(&ask))).unwrap();
            wait_until("it is answered", || peer.hears(&mut stream) == Some(true));
            streams.push(stream);
        }
    }
    assert!(download(&node, &claim).body == claim.nar);
    last.connect(&node);
    assert!(matches!(last.ask(&node, &ask)[..], [Reply::Bytes]));
}

/// An accepted path in the node's store, of bytes that do not compress.
fn stored(node: &Node, size: usize) -> Claim {
    let mut block = vec![0; 1 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut block);
    let claim = Claim::new("tool", &block.repeat(size >> 20));
    node.set("network.share", "accepted");
    node.store.import(&claim.out, &claim.nar, &[]);
    MockPeer::vouching("signer", node, &[&claim]);
    claim
}
