//! An honest signer that is restored from a backup does not fork its own log.

use std::{fs, path::Path, process::Command};

use attest_protocol::{
    encode,
    sync::Tip,
    wire::{Ask, News, Reply, log_topic},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Net, Node, Running, run, wait_until};

use crate::{easy_user, fixtures::nodes::own_entries, net};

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

#[test]
fn a_restored_signer_waits_for_a_late_follower_though_a_stale_one_has_answered() {
    let net = net();
    let (mut user, mut alice) = signer_restored_without_its_second_entry(&net);
    let (script, mut stale) = (net.sample("script"), net.node("stale").init());
    user.stop();
    stale.trust(alice.key());
    stale.peer(alice.address());
    stale.start();
    alice.set("limits.restore_wait", "1h");
    alice.start();
    let submit = Running::start(alice.command(&["submit", "--wait"]).args(script.target()));
    wait_until("it has built, and waits on", || submit.stderr().contains("for other followers to dial in"));
    assert_eq!(own_entries(&alice), 1);

    user.start();
    wait_until("it has its lost entry", || own_entries(&alice) == 2);
    alice.set("limits.restore_wait", "1s");
    user.await_status(&script.out, "accepted");
    assert_three_entries_and_no_fork(&user, &alice);
}

#[test]
fn no_later_claim_older_page_or_restart_makes_a_signer_forget_its_largest_checkpoint() {
    let (mut node, peer) = (easy_user(&net(), "node"), MockPeer::start("peer"));
    let (mut log, topic) = (MemoryLog::of(node.secret_key()), log_topic(node.key_id()));
    let [first, second] = ["first", "second"].map(|name| log.append(&Claim::new(name, b"").entry()));
    node.set("limits.restore_wait", "1h");
    peer.connect(&node);
    peer.gossip(&topic, &encode(&News::Page(second)));
    node.await_problem("signed 2 entries and its log holds only 0");
    peer.gossip(&topic, &encode(&News::Page(first)));
    wait_until("the older page is stored", || own_entries(&node) == 1);
    peer.tip_at(&node, node.key_id());
    node.kill();
    node.start();
    assert!(node.problems().contains("signed 2 entries and its log holds only 1"));
    node.attest(&["db", "resume"]).refuses(&["signing would fork it"]);

    // Nothing in its home showed a restore, as after a snapshot of the machine. The checkpoint did.
    peer.connect(&node);
    peer.deliver(&node, &log);
    node.await_problem("for other followers to dial in");
}

#[test]
fn a_restored_signer_whose_wait_is_over_still_hears_out_a_peer_that_has_connected() {
    let net = net();
    let (mut user, mut alice) = signer_restored_without_its_second_entry(&net);
    user.stop();
    alice.start();
    let [slow, stale] = ["slow", "stale"].map(MockPeer::start);
    slow.on_ask(|ask| matches!(ask, Ask::Tips(_)).then(|| Answer::Stall(Vec::new())));
    slow.connect(&alice);
    stale.connect(&alice);
    stale.tip_at(&alice, alice.key_id());
    alice.await_problem("a peer has yet to answer");
    drop(slow);
    wait_until("it may sign", || alice.problems().is_empty());
}

#[test]
fn a_restored_signer_remembers_the_claim_of_a_peer_that_has_left() {
    let net = net();
    let (mut user, mut alice) = signer_restored_without_its_second_entry(&net);
    user.stop();
    alice.start();
    let [brief, stale] = ["brief", "stale"].map(MockPeer::start);
    brief.connect(&alice);
    brief
        .ask(&alice, &Ask::Tips(vec![Tip { signer: alice.key_id(), size: 2, root: None, convicted: false }]));
    drop(brief);
    stale.connect(&alice);
    stale.tip_at(&alice, alice.key_id());
    alice.await_problem("a peer claimed 2 entries");
    alice.attest(&["db", "resume"]).ok();
    assert_eq!(alice.problems(), "");
}

fn signer_restored_without_its_second_entry(net: &Net) -> (Node, Node) {
    let (user, [mut alice]) = net.cluster();
    let backup = net.path().join("backup");
    alice.set("limits.restore_wait", "3s");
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
