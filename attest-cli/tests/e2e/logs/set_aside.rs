//! Nothing is served on a log whose end is known to be missing, or that is too old.

use std::{fs, thread, time::Duration};

use attest_protocol::{
    encode,
    log::{Log, Page},
    record::{Entry, Revocation},
    sync::Tip,
    wire::{Ask, News, Reply, log_topic},
};
use attest_testnet::{Answer, Claim, MemoryLog, MockPeer, Node, wait_until};

use crate::{easy_user, net, signal};

#[test]
fn a_new_node_serves_nothing_on_the_first_page_of_a_longer_log() {
    let (mut user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let (peer, mut log) = (MockPeer::start("relay"), MemoryLog::claiming("signer", &[&claim]));
    log.append(&revocation());
    user.trust(&log.key());
    let first = log.page(0, 1).unwrap().unwrap();
    peer.on_ask(move |ask| match ask {
        Ask::Page { start: 0, .. } => Some(Answer::replies(&[Reply::Page(first.clone())])),
        Ask::Page { .. } => Some(Answer::Stall(Vec::new())),
        _ => None,
    });
    peer.hold(&log);
    peer.connect(&user);
    wait_until("the first page is stored", || {
        assert!(user.narinfo(&claim.out).is_none());
        user.metric("attest_entries_stored_total") == 1.0
    });
    user.kill();
    user.start();

    assert!(user.narinfo(&claim.out).is_none());
    user.attest(&["query", &claim.out]).exits(3).prints("pending").prints("its log is set aside");
    assert!(user.problems().contains("only 1 of its 2 entries"));
    assert_eq!(user.metric("attest_log_set_aside"), 1.0);
    assert!(user.http("GET", "signers").text().contains("set aside"));

    // What lies past the user's limit could not take anything back.
    user.attest(&["trust", "add", &log.key(), "--until", "1"]).ok();
    assert!(user.narinfo(&claim.out).is_some());
}

#[test]
fn checkpoints_do_not_renew_the_grace_and_an_older_page_does_not_end_the_doubt() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let (peer, mut log) =
        (MockPeer::vouching("signer", &user, &[&claim]), MemoryLog::claiming("signer", &[&claim]));
    let url = user.narinfo(&claim.out).unwrap().url().to_owned();
    let next = log.append(&Claim::new("next", b"").entry());
    wait_until("the log is set aside", || {
        log.append(&claim.entry());
        gossip(&peer, log.head().unwrap().clone().into());
        user.narinfo(&claim.out).is_none()
    });
    assert_eq!(user.http("HEAD", &url).status, 404);

    gossip(&peer, next);
    wait_until("the older page is stored", || user.metric("attest_entries_stored_total") == 2.0);
    assert!(user.narinfo(&claim.out).is_none());
    peer.deliver(&user, &log);
    wait_until("it is served again", || user.narinfo(&claim.out).is_some());
}

#[test]
fn an_unsigned_tip_sets_nothing_aside_and_a_failing_peer_is_named() {
    let (mut user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let peer = MockPeer::vouching("signer", &user, &[&claim]);
    let boast = Tip { size: 9, ..MemoryLog::named("signer").tip() };
    peer.on_ask(move |ask| match ask {
        Ask::Tips(_) => Some(Answer::replies(&[Reply::Tips(vec![boast.clone()])])),
        Ask::Page { .. } => Some(Answer::Bytes(Vec::new())),
        _ => None,
    });
    user.peer(&peer.address());
    // After a start there is no grace.
    user.stop();
    user.start();
    user.await_problem("a page did not come");
    assert!(user.narinfo(&claim.out).is_some());
}

#[test]
fn a_log_at_its_disk_limit_is_set_aside_once_it_has_more() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let (peer, mut log) =
        (MockPeer::vouching("signer", &user, &[&claim]), MemoryLog::claiming("signer", &[&claim]));
    user.set("limits.signer_disk", "1 B");
    user.await_problem("signer_disk");
    assert!(user.narinfo(&claim.out).is_some());
    log.append(&revocation());
    peer.hold(&log);
    peer.announce(&user);
    wait_until("it is set aside", || user.narinfo(&claim.out).is_none());
    assert_eq!(user.metric("attest_entries_stored_total"), 1.0);
}

#[test]
fn a_checkpoint_passes_through_a_relay_that_lacks_its_entries() {
    let (net, claim) = (net(), Claim::new("tool", b""));
    let [relay, far] = ["relay", "far"].map(|name| easy_user(&net, name));
    let (peer, mut log) =
        (MockPeer::vouching("signer", &relay, &[&claim]), MemoryLog::claiming("signer", &[&claim]));
    log.append(&revocation());
    gossip(&peer, log.head().unwrap().clone().into());
    relay.await_problem("set aside");
    far.trust(&log.key());
    far.peer(relay.address());
    far.await_problem("only 1 of its 2 entries");
    assert!(far.narinfo(&claim.out).is_none());
}

#[test]
fn after_a_start_and_after_a_wake_nix_waits_for_the_news_of_configured_peers() {
    let claims = ["first", "second", "third"].map(|name| Claim::new(name, b""));
    let mut user = easy_user(&net(), "user");
    let (peer, mut log) = (
        MockPeer::vouching("signer", &user, &claims.each_ref()),
        MemoryLog::claiming("signer", &claims.each_ref()),
    );
    user.peer(&peer.address());
    // A peer that answers at once would win the race without any wait.
    peer.on_ask(|ask| {
        matches!(ask, Ask::Tips(_)).then(|| thread::sleep(Duration::from_millis(700))).and(None)
    });
    let mut keep = |keep| {
        log.append(&Entry::Revocation(Revocation { keep, reason: String::new(), successor: None }));
        peer.hold(&log);
    };
    let served = |user: &Node| [2, 1, 0].map(|at| user.narinfo(&claims[at].out).is_some());

    user.stop();
    keep(2);
    user.start();
    assert_eq!(served(&user), [false, true, true]);

    signal("STOP", user.pid());
    keep(1);
    // A node knows a sleep by its length.
    thread::sleep(Duration::from_secs(3));
    signal("CONT", user.pid());
    assert_eq!(served(&user), [false, false, true]);

    user.stop();
    drop(peer);
    user.start();
    assert_eq!(served(&user), [false, false, true], "offline, it serves what it has");
}

#[test]
fn under_max_age_a_log_counts_only_while_its_signer_keeps_signing_the_time() {
    let net = net();
    let (relay, [mut alice]) = net.cluster();
    let (user, words) = (easy_user(&net, "far"), net.sample("words"));
    relay.quorum(1);
    relay.submit(&words).ok();
    user.trust(alice.key());
    user.peer(relay.address());
    let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
    let max_age = |age: &str| {
        user.replace_policy(&format!("max_age = '{age}'\n{policy}"));
        user.attest(&["status", "--json"]).ok().json()
    };
    let signed_time = || {
        user.http("GET", "api/v1/signers")
            .text()
            .split("\"signed_time\":")
            .nth(1)
            .map(|it| it[..10].to_owned())
    };

    assert_eq!(max_age("1h")["max_age"], 3600);
    wait_until("the time has come through the relay", || user.narinfo(&words.out).is_some());
    alice.stop();
    max_age("2s");
    user.await_problem("older than `max_age`");
    assert!(user.narinfo(&words.out).is_none());
    assert!(
        max_age("2s")["signers"][0]["age"].as_u64() >= Some(2)
            && user.metric("attest_log_age_seconds") >= 2.0
    );
    user.attest(&["status"]).ok().prints(" s ago");

    let before = signed_time();
    alice.start();
    wait_until("a later time has come", || signed_time() > before);
    assert_eq!(max_age("1h")["signers"][0]["entries"], 1, "signing the time grew the log");
    assert!(user.narinfo(&words.out).is_some());

    // A log of which no time has come may be of any age.
    let claim = Claim::new("tool", b"");
    MockPeer::vouching("undated", &user, &[&claim]);
    assert!(user.narinfo(&claim.out).is_none() && user.problems().contains("no signed time"));
}

fn revocation() -> Entry {
    Entry::Revocation(Revocation { keep: 0, reason: String::new(), successor: None })
}

fn gossip(peer: &MockPeer, page: Page) {
    peer.gossip(&log_topic(page.signer()), &encode(&News::Page(page)));
}
