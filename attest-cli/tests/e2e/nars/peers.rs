//! NARs from peers: wrong bytes and dead peers are passed over.

use std::{
    io::{self, Write},
    net::{Shutdown, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
};

use attest_protocol::wire::Ask;
use attest_testnet::{Answer, Claim, MockPeer, Node, file_nar, wait_for, wait_until};
use rand::{RngCore, SeedableRng, rngs::StdRng};

use crate::{easy_user, net};

#[test]
fn a_peer_that_sends_wrong_bytes_is_passed_over_for_the_next() {
    let claim = claim();
    let mut flipped = claim.nar.clone();
    flipped[claim.nar.len() - 100] ^= 1;
    let wrong_answers = [
        Answer::nar(&flipped),
        Answer::nar(&claim.nar[..claim.nar.len() / 2]),
        Answer::nar(&[&claim.nar[..], b"and more"].concat()),
        Answer::nar(&file_nar(b"a backdoor")),
        Answer::compressed(b"not zstd"),
        Answer::Bytes(Vec::new()),
    ];
    for wrong in wrong_answers {
        let net = net();
        let (user, laptop) = (easy_user(&net, "user"), net.store("laptop"));
        let _peers = first_asked_answers(&user, &claim, wrong);

        // One request must do: Nix's own retries would hide a node that gives up.
        let response = user.http("GET", user.narinfo(&claim.out).unwrap().url());
        assert!(response.status == 200 && response.complete && response.body == claim.nar);
        laptop.install(&user, &claim.out).ok();
    }
}

#[test]
fn a_peer_that_dies_halfway_is_passed_over_for_the_next() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), claim());
    let mut peers = first_asked_answers(&user, &claim, Answer::nar(&claim.nar).stalling_halfway());

    let response = thread::scope(|scope| {
        let download = scope.spawn(|| user.http("GET", user.narinfo(&claim.out).unwrap().url()));
        let asked = wait_for("a peer has sent half", || peers.iter().position(was_asked_for_a_nar));
        drop(peers.remove(asked));
        download.join().unwrap()
    });
    assert!(response.status == 200 && response.complete && response.body == claim.nar);
}

#[test]
fn wrong_bytes_never_reach_nix_whole_when_no_peer_has_the_right_ones() {
    let net = net();
    let (user, laptop, claim) = (easy_user(&net, "user"), net.store("laptop"), Claim::new("tool", b"right"));
    let liar = MockPeer::vouching("liar", &user, &[&claim]);
    liar.serve_nar(Answer::nar(&file_nar(b"wrong")));

    let response = user.http("GET", user.narinfo(&claim.out).unwrap().url());
    assert!(response.status != 200 || !response.complete, "{response:?}");
    assert!(was_asked_for_a_nar(&liar));
    laptop.configure("download-attempts = 1");
    laptop.install(&user, &claim.out).fails();
    assert!(!laptop.has(&claim.out));
}

#[test]
fn a_damaged_local_copy_is_passed_over_for_a_peer() {
    let net = net();
    let (user, laptop, claim) = (easy_user(&net, "user"), net.store("laptop"), Claim::new("tool", b"right"));
    user.store.import(&claim.out, &claim.nar, &[]);
    std::fs::remove_file(user.store.real(&claim.out)).unwrap();
    std::fs::write(user.store.real(&claim.out), "wrong").unwrap();
    let peer = MockPeer::vouching("peer", &user, &[&claim]);
    peer.serve_nar(Answer::nar(&claim.nar));

    laptop.install(&user, &claim.out).ok();
    assert_eq!(laptop.nar(&claim.out), claim.nar);
}

/// An output that does not compress and is larger than any buffer on its way.
#[test]
fn once_nix_takes_a_nar_the_others_that_it_asked_about_are_fetched_once_and_judged_again() {
    let user = easy_user(&net(), "user");
    let claims = ["first", "second", "withdrawn", "unasked"].map(|name| Claim::new(name, name.as_bytes()));
    let peer = MockPeer::vouching("signer", &user, &claims.each_ref());
    let held = claims.clone();
    peer.on_ask(move |ask| match ask {
        Ask::Nar { path, .. } => {
            held.iter().find(|it| it.out == path.to_string()).map(|it| Answer::nar(&it.nar))
        }
        _ => None,
    });
    let urls = [0, 1, 2].map(|at| user.narinfo(&claims[at].out).unwrap().url().to_owned());
    assert!(!was_asked_for_a_nar(&peer));

    assert_eq!(user.http("GET", &urls[0]).body, claims[0].nar);
    wait_until("the others have come", || user.metric("attest_nars_total{source=\"peer\"}") == 3.0);
    assert_eq!(user.http("GET", &urls[1]).body, claims[1].nar);
    user.quorum(2);
    assert_eq!(user.http("GET", &urls[2]).status, 404);
    assert_eq!(peer.asks().iter().filter(|ask| matches!(ask, Ask::Nar { .. })).count(), 3);
}

#[test]
fn a_nar_that_is_kept_compressed_reaches_peers_whole_and_only_while_it_is_accepted() {
    let net = net();
    let (claim, holder, user) = (claim(), easy_user(&net, "holder"), easy_user(&net, "user"));
    holder.set("network.share", "accepted");
    holder.store.import(&claim.out, &claim.nar, &[]);
    let signers = [&holder, &user].map(|node| MockPeer::vouching("signer", node, &[&claim]));
    user.attest(&["cache", "set-budget", "nar", "0"]).ok();
    user.peer(holder.address());
    let url = user.narinfo(&claim.out).unwrap().url().to_owned();
    wait_until("the holder is connected", || user.http("GET", &url).status == 200);
    assert!(user.http("GET", &url).body == claim.nar);

    holder.store.nix_store(&["--delete", &claim.out]).ok();
    assert!(user.http("GET", &url).body == claim.nar, "it was not kept");
    holder.quorum(2);
    assert_eq!(user.http("GET", &url).status, 404);
    drop(signers);
}

fn claim() -> Claim {
    let mut contents = vec![0; 1 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut contents);
    Claim::new("tool", &contents)
}

/// Two peers that vouch for a claim. Whichever the node asks first answers badly, so the test does
/// not depend on how it chooses.
fn first_asked_answers(user: &Node, claim: &Claim, bad: Answer) -> Vec<MockPeer> {
    let anyone_asked = Arc::new(AtomicBool::new(false));
    let peer = |name| {
        let peer = MockPeer::vouching(name, user, &[claim]);
        let (anyone_asked, bad, good) = (Arc::clone(&anyone_asked), bad.clone(), Answer::nar(&claim.nar));
        let own_answer = std::sync::OnceLock::new();
        peer.on_ask(move |ask| {
            let choose =
                || if anyone_asked.swap(true, Ordering::SeqCst) { good.clone() } else { bad.clone() };
            matches!(ask, Ask::Nar { .. }).then(|| own_answer.get_or_init(choose).clone())
        });
        peer
    };
    vec![peer("one"), peer("other")]
}

fn was_asked_for_a_nar(peer: &MockPeer) -> bool {
    peer.asks().iter().any(|ask| matches!(ask, Ask::Nar { .. }))
}

#[test]
fn a_download_goes_on_when_nix_hangs_up_and_serves_its_next_try() {
    let (user, claim) = (crate::easy_user(&net(), "user"), Claim::new("tool", b"slow"));
    let (peer, nar) = (MockPeer::vouching("peer", &user, &[&claim]), Answer::nar(&claim.nar));
    let ((asked, asks), (gate, held)) = (mpsc::channel(), mpsc::channel::<()>());
    let held = Mutex::new(held);
    peer.on_ask(move |ask| {
        matches!(ask, Ask::Nar { .. }).then(|| {
            asked.send(()).unwrap();
            _ = held.lock().unwrap().recv();
            nar.clone()
        })
    });
    let url = user.narinfo(&claim.out).unwrap().url().to_owned();
    let mut first = TcpStream::connect(user.url().trim_start_matches("http://")).unwrap();
    write!(first, "GET /{url} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    wait_until("the peer is asked", || asks.try_recv().is_ok());
    first.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::copy(&mut first, &mut io::sink()).unwrap(), 0, "the node did not hang up too");
    peer.serve_nar(Answer::replies(&[]));
    drop(gate);
    assert_eq!(user.http("GET", &url).body, claim.nar);
}
