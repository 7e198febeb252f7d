//! A signer that signs two histories loses its votes everywhere.

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{Claim, MemoryLog, MockPeer, wait_until};

use crate::{easy_user, net};

#[test]
fn two_histories_of_the_same_size_void_the_signers_votes_everywhere() {
    a_fork_is_convicted(0);
}

#[test]
fn two_histories_of_different_sizes_void_the_signers_votes_everywhere() {
    a_fork_is_convicted(40);
}

fn a_fork_is_convicted(extra_entries: usize) {
    let net = net();
    let (shared, good, evil) =
        (Claim::new("old", b""), Claim::new("tool", b"good"), Claim::new("tool", b"evil"));
    let padding = Claim::new("padding", b"");
    let histories = [vec![&shared, &good], [vec![&shared, &evil], vec![&padding; extra_entries]].concat()];
    let mut nodes = [easy_user(&net, "west"), easy_user(&net, "east")];
    for (node, history) in nodes.iter().zip(&histories) {
        // The signer leaves at once: the nodes must convict it from what they hold.
        MockPeer::vouching("janus", node, history);
        assert_eq!(node.status(&good.out), "accepted");
    }
    let (log, narinfo) = (MemoryLog::named("janus"), nodes[0].narinfo(&shared.out).unwrap());

    nodes[0].peer(nodes[1].address());
    for node in &nodes {
        wait_until("the signer is convicted", || node.narinfo(&shared.out).is_none());
        assert!(node.narinfo(&good.out).is_none());
        assert_eq!(node.http("HEAD", narinfo.url()).status, 404);
        node.attest(&["query", &shared.out]).exits(3).prints("forked");
    }

    // The proof outlasts a crash, and convinces a node that never saw either history.
    nodes.iter_mut().for_each(|node| node.kill());
    nodes[0].start();
    let (late, observer, signer) = (easy_user(&net, "late"), MockPeer::start("observer"), log.tip().signer);
    late.trust(&log.key());
    late.peer(nodes[0].address());
    observer.connect(&late);
    wait_until("the proof has spread", || observer.tip_at(&late, signer).is_some_and(|tip| tip.convicted));
    assert!(matches!(observer.ask(&late, &Ask::Page { signer, start: 0 })[..], [Reply::Fork(_)]));
}

#[test]
fn a_peers_word_alone_convicts_nobody() {
    let net = net();
    let (user, claim) = (easy_user(&net, "user"), Claim::new("tool", b""));
    let log = MemoryLog::claiming("honest", &[&claim]);
    let (honest, accuser) = (MockPeer::vouching("honest", &user, &[&claim]), MockPeer::start("accuser"));
    let mut accusation = log.tip();
    accusation.convicted = true;
    // A "proof" of two heads that agree.
    let head = attest_protocol::encode(attest_protocol::log::Log::head(&log).unwrap());
    let proof = attest_testnet::frame(&[b"\xa1\x64fork\x82", &head[..], &head[..]].concat());
    accuser.on_ask(move |ask| {
        matches!(ask, Ask::Page { .. }).then(|| attest_testnet::Answer::Bytes(proof.clone()))
    });
    accuser.connect(&user);

    wait_until("the proof is found wanting", || {
        accuser.ask(&user, &Ask::Tips(vec![accusation.clone()]));
        user.metric("attest_invalid_messages_total") > 0.0
    });
    assert_eq!(honest.tip_at(&user, accusation.signer), Some(log.tip()));
    assert_eq!(user.status(&claim.out), "accepted");
}
