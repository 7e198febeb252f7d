//! An honest signer that is restored from a backup does not fork its own log.

use std::{fs, path::Path, process::Command};

use attest_protocol::wire::{Ask, Reply};
use attest_testnet::{Answer, MockPeer, Net, Node, Running, run, wait_until};

use crate::net;

#[test]
fn a_restored_signer_fetches_its_lost_tail_before_it_signs_again() {
    let net = net();
    let (user, mut alice) = signer_restored_without_its_second_entry(&net);
    alice.start();

    user.submit(&net.sample("script")).ok();
    assert_three_entries_and_no_fork(&user, &alice);
}

#[test]
fn a_restored_signer_holds_its_votes_until_a_peer_has_its_log() {
    let net = net();
    let (mut user, mut alice) = signer_restored_without_its_second_entry(&net);
    let script = net.sample("script");
    user.stop();
    alice.start();

    let submit = Running::start(alice.command(&["submit", "--wait"]).args(script.target()));
    wait_until("it says why it does not sign", || submit.stderr().contains("restored"));
    let observer = MockPeer::start("observer");
    observer.connect(&alice);
    assert_eq!(observer.page_at(&alice, alice.key_id(), 0).unwrap().range(), 0..1);

    user.start();
    user.await_status(&script.out, "accepted");
    assert_three_entries_and_no_fork(&user, &alice);
}

#[test]
fn a_restored_signer_does_not_take_a_peers_refusal_for_an_answer() {
    let net = net();
    let (mut user, mut alice) = signer_restored_without_its_second_entry(&net);
    let (script, mut stale) = (net.sample("script"), net.node("stale").init());
    user.stop();
    stale.trust(alice.key());
    stale.start();
    let busy = MockPeer::start("busy");
    busy.on_ask(|ask| matches!(ask, Ask::Tips(_)).then(|| Answer::replies(&[Reply::Refused("busy".into())])));
    [stale.address(), &busy.address()].iter().for_each(|address| alice.peer(address));
    drop(alice.attest(&["peer", "remove", user.address()]));
    alice.start();
    wait_until("both have been asked", || {
        busy.asks().iter().any(|ask| matches!(ask, Ask::Tips(_)))
            && stale.metric("attest_entries_stored_total") == 1.0
    });

    let submit = Running::start(alice.command(&["submit", "--wait"]).args(script.target()));
    wait_until("it says why it does not sign", || submit.stderr().contains("restored"));
}

fn signer_restored_without_its_second_entry(net: &Net) -> (Node, Node) {
    let (user, [mut alice]) = net.cluster();
    let backup = net.path().join("backup");
    for node in [&user, &alice] {
        node.trust(alice.key());
        node.quorum(1);
    }
    user.submit(&net.sample("words")).ok();
    alice.stop();
    copy(alice.home(), &backup);
    alice.start();
    user.submit(&net.sample("self")).ok();
    alice.stop();
    fs::remove_dir_all(alice.home()).unwrap();
    copy(&backup, alice.home());
    (user, alice)
}

fn assert_three_entries_and_no_fork(user: &Node, alice: &Node) {
    let observer = MockPeer::start("observer");
    let tips = [user, alice].map(|node| {
        observer.connect(node);
        observer.tip_at(node, alice.key_id()).unwrap()
    });
    assert!(tips[0] == tips[1] && tips[0].size == 3 && !tips[0].convicted, "{tips:?}");
}

fn copy(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-a").args([from, to])).ok();
}
