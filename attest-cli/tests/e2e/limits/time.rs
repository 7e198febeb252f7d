//! Peers, mirrors and clients that are silent or slow. Each wait ends when the node gives up.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    thread,
};

use attest_protocol::{
    encode,
    nix::{NarHash, NarInfo, PathInfo},
    request::Stage,
    wire::{Ask, Reply},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, frame, made_up_path, wait_until};

use super::{capped, download};
use crate::net;

/// So large that its time for the whole transfer outlasts the tests' patience.
fn large() -> Claim {
    Claim::new("large", &vec![0; 8 << 20])
}

#[test]
fn a_peer_that_falls_silent_or_trickles_is_given_up_on() {
    let node = capped(&net(), |_| {});
    let (large, small) = (large(), Claim::new("small", &[0; 1000]));
    let peer = MockPeer::vouching("peer", &node, &[&large, &small]);
    // A frame without an end, of blocks that each hold one byte.
    let start = [&frame(&encode(&Reply::Bytes))[..], &[0x28, 0xb5, 0x2f, 0xfd, 0, 0]].concat();
    peer.on_ask(move |ask| match ask {
        Ask::Nar { path, .. } if path.name() == "large" => Some(Answer::Stall(start.clone())),
        Ask::Nar { .. } => Some(Answer::Trickle(start.clone(), vec![8, 0, 0, 0])),
        _ => None,
    });
    let mut asks =
        [&[0][..], &frame(&vec![0; 4 << 20])[..100]].map(|start| peer.send_and_stall(&node, start));

    let urls = [&large, &small].map(|claim| node.narinfo(&claim.out).unwrap().url().to_owned());
    thread::scope(|scope| {
        urls.iter().for_each(|url| drop(scope.spawn(|| assert_eq!(node.http("GET", url).status, 404))));
    });
    assert!(node.log().matches("the peer is too slow").count() >= 2);
    for ask in asks.iter_mut().flatten() {
        wait_until("an unfinished ask is ended", || peer.hears(ask) == Some(false));
    }
}

#[test]
fn a_closure_that_is_listed_a_path_a_second_is_given_up_on() {
    let (builder, requester) = (capped(&net(), |_| {}), MockPeer::start("requester"));
    builder.allow(&requester.key());
    requester.connect(&builder);
    let path = made_up_path("a.drv");
    let request = requester.request(&[&path.to_string()], |_| {});
    let info = PathInfo { path, nar_hash: NarHash([0; 32]), nar_size: 1, references: Vec::new(), ca: None };
    let (path, first) = (frame(&encode(&Reply::Paths(vec![info]))), std::sync::Once::new());
    requester.on_ask(move |ask| {
        let mut answer = Answer::replies(&[Reply::Refused("asked again".into())]);
        matches!(ask, Ask::Closure(_)).then(|| {
            first.call_once(|| answer = Answer::Trickle(Vec::new(), path.clone()));
            answer
        })
    });
    assert_eq!(requester.submit(&builder, request), Stage::Refused("asked again".into()));
}

#[test]
fn a_mirror_that_falls_silent_is_passed_over() {
    let (node, claim) = (capped(&net(), |_| {}), large());
    let peer = MockPeer::vouching("peer", &node, &[&claim]);
    peer.serve_nar(Answer::nar(&claim.nar));
    let mirror = TcpListener::bind("127.0.0.1:0").unwrap();
    node.attest(&["mirror", "add", &format!("http://{}", mirror.local_addr().unwrap())]).ok();
    let (info, key) = (claim.attestation.outputs[0].info(), MemoryLog::named("mirror"));
    let narinfo = NarInfo::signed(&info, None, "nar", key.secret_key()).unwrap().to_bytes();
    let serving = thread::spawn(move || {
        [(narinfo.len(), &narinfo[..]), (8 << 20, &[0])].map(|(length, body)| {
            let (mut connection, _) = mirror.accept().unwrap();
            assert!(connection.read(&mut [0; 4096]).unwrap() > 0);
            write!(connection, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n")
                .unwrap();
            connection.write_all(body).unwrap();
            connection
        })
    });

    assert!(download(&node, &claim).body == claim.nar);
    assert_eq!(node.metric("attest_bad_nars_total{source=\"mirror\"}"), 1.0);
    serving.join().unwrap();
}

#[test]
fn an_idle_connection_to_the_http_port_is_closed() {
    let node = capped(&net(), |_| {});
    let requests = ["", "GET /hea", "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"];
    let connections = requests.map(|request| {
        let mut connection = TcpStream::connect(node.url().trim_start_matches("http://")).unwrap();
        connection.write_all(request.as_bytes()).and_then(|()| connection.set_nonblocking(true)).unwrap();
        connection
    });
    for mut connection in connections {
        wait_until("it is closed", || matches!(connection.read(&mut [0; 256]), Ok(0)));
    }
}

#[test]
fn a_dropped_peer_may_return_after_its_ban() {
    let (node, mock) = (capped(&net(), |node| node.set("limits.ban", "3s")), MockPeer::start("mock"));
    mock.connect(&node);
    wait_until("it is dropped", || {
        mock.send(&node, &frame(&[0xff; 8]));
        !mock.is_connected(&node)
    });
    wait_until("it is let in again", || mock.try_connect(&node));
}
