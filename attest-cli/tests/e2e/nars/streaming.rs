//! A large NAR goes to Nix as it comes from a mirror, if no other mirror lists it.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    thread,
};

use attest_protocol::nix::NarInfo;
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Net, Nginx, Node, wait_until};

use crate::{easy_user, net};

/// What a mirror sends before it waits.
const START: usize = 1 << 20;

#[test]
fn the_start_goes_at_once_and_the_end_only_if_all_is_right_and_still_accepted() {
    let (net, claim) = (net(), large());
    let user = alone(&net, &claim);
    let rest = halting_mirror(&user, &claim, &claim.nar);
    let begun = begin(&user, &claim);
    rest.send(claim.nar[START..].to_vec()).unwrap();
    assert!(finish(begun) == claim.nar);

    let begun = begin(&user, &claim);
    user.quorum(2);
    rest.send(claim.nar[START..].to_vec()).unwrap();
    assert!(finish(begun).len() < claim.nar.len());

    user.quorum(1);
    user.attest(&["cache", "set-threshold", "nar", "1"]).ok();
    let begun = begin(&user, &claim);
    rest.send(altered(&claim.nar[START..])).unwrap();
    assert!(finish(begun).len() < claim.nar.len());
    // It was not cached, and that mirror's bytes are now checked first.
    rest.send(altered(&claim.nar[START..])).unwrap();
    assert_eq!(user.http("GET", user.narinfo(&claim.out).unwrap().url()).status, 404);
    assert_eq!(user.metric("attest_bad_nars_total{source=\"mirror\"}"), 2.0);
}

#[test]
fn a_source_that_turns_up_goes_on_where_a_mirror_broke_off_unless_that_start_was_wrong() {
    let claim = large();
    for (start, is_right) in [(claim.nar.clone(), true), (altered(&claim.nar), false)] {
        let net = net();
        let user = alone(&net, &claim);
        let rest = halting_mirror(&user, &claim, &start);
        let begun = begin(&user, &claim);
        let peer = MockPeer::vouching("peer", &user, &[&claim]);
        peer.serve_nar(Answer::nar(&claim.nar));
        rest.send(Vec::new()).unwrap();
        assert!(finish(begun) == if is_right { &claim.nar } else { &start[..START] });
    }
}

#[test]
fn wrong_bytes_cost_no_install_with_another_mirror_at_hand_and_at_most_one_with_a_peer() {
    let (net, claim) = (net(), large());
    let (user, nginx) = (alone(&net, &claim), Nginx::serve(&net.path().join("nginx")));
    for (name, nar) in [("wrong", altered(&claim.nar)), ("right", claim.nar.clone())] {
        let folder = nginx.root().join(name);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join(format!("{}.narinfo", &claim.out[11..43])), narinfo(&claim)).unwrap();
        fs::write(folder.join("nar"), nar).unwrap();
        user.attest(&["mirror", "add", &format!("{}/{name}", nginx.url())]).ok();
    }
    net.store("first").install(&user, &claim.out).ok();

    user.attest(&["mirror", "remove", &format!("{}/right", nginx.url())]).ok();
    let peer = MockPeer::vouching("peer", &user, &[&claim]);
    peer.serve_nar(Answer::nar(&claim.nar));
    drop(net.store("second").install(&user, &claim.out));
    net.store("third").install(&user, &claim.out).ok();
    assert!(user.metric("attest_bad_nars_total{source=\"mirror\"}") >= 3.0);
}

fn large() -> Claim {
    Claim::new("large", &b"contents".repeat(9 << 17))
}

fn altered(bytes: &[u8]) -> Vec<u8> {
    [&bytes[..1000], b"!", &bytes[1001..]].concat()
}

fn narinfo(claim: &Claim) -> Vec<u8> {
    let info = claim.attestation.outputs[0].info();
    NarInfo::signed(&info, None, "nar", MemoryLog::named("mirror").secret_key()).unwrap().to_bytes()
}

/// A user who has accepted a claim, and has no peer.
fn alone(net: &Net, claim: &Claim) -> Node {
    let user = easy_user(net, "user");
    drop(MockPeer::vouching("signer", &user, &[claim]));
    wait_until("the signer is gone", || user.metric("attest_peers ") == 0.0);
    user
}

/// Adds a mirror that sends the start of `nar`, and then the next bytes that it is given.
fn halting_mirror(user: &Node, claim: &Claim, nar: &[u8]) -> mpsc::Sender<Vec<u8>> {
    let (server, (sender, rest)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel::<Vec<u8>>());
    user.attest(&["mirror", "add", &format!("http://{}", server.local_addr().unwrap())]).ok();
    let (narinfo, start, size) = (narinfo(claim), nar[..START].to_vec(), nar.len());
    thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            let is_nar = head(&mut BufReader::new(&client)).starts_with("GET /nar ");
            let (body, length) = if is_nar { (&start, size) } else { (&narinfo, narinfo.len()) };
            write!(client, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n")
                .unwrap();
            client.write_all(body).unwrap();
            if is_nar {
                drop(client.write_all(&rest.recv().unwrap_or_default()));
            }
        }
    });
    sender
}

/// Asks for the NAR, and reads as much as a halting mirror has sent.
fn begin(user: &Node, claim: &Claim) -> (Vec<u8>, BufReader<TcpStream>) {
    let url = user.narinfo(&claim.out).unwrap().url().to_owned();
    let mut stream = TcpStream::connect(user.url().trim_start_matches("http://")).unwrap();
    write!(stream, "GET /{url} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    let (mut start, mut stream) = (vec![0; START], BufReader::new(stream));
    assert!(head(&mut stream).starts_with("HTTP/1.1 200"));
    stream.read_exact(&mut start).unwrap();
    (start, stream)
}

fn finish((mut bytes, mut stream): (Vec<u8>, BufReader<TcpStream>)) -> Vec<u8> {
    drop(stream.read_to_end(&mut bytes));
    bytes
}

fn head(stream: &mut impl BufRead) -> String {
    stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect()
}
