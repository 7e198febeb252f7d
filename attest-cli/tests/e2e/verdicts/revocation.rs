//! Taking trust back acts at once, on narinfo and NAR alike.

use attest_protocol::record::{Entry, Revocation};
use attest_testnet::{Claim, MemoryLog, MockPeer, Net, Node, Package, wait_until};

use crate::{net, votes};

#[test]
fn removing_a_signer_withdraws_a_path_even_from_a_nix_that_remembers_its_narinfo() {
    let net = net();
    let served = Served::new(&net);
    let laptop = net.store("laptop");
    laptop.install(&served.user, &served.words.out).ok();
    laptop.nix_store(&["--delete", &served.words.out]).ok();

    served.user.attest(&["trust", "remove", served.bob.key()]).ok();
    served.assert_withdrawn();
    laptop.install(&served.user, &served.words.out).fails();

    served.user.trust(served.bob.key());
    laptop.install(&served.user, &served.words.out).ok();
}

#[test]
fn a_stolen_key_counts_only_up_to_a_position_whatever_time_the_thief_claims() {
    let net = net();
    let (user, [mut alice]) = net.cluster();
    let (words, mut backdoor) = (net.sample("words"), Claim::new("tool", b"a backdoor"));
    user.quorum(1);
    user.submit(&words).ok();
    alice.kill();

    let (thief, mut log) = (MockPeer::start("thief"), MemoryLog::of(alice.secret_key()));
    thief.connect(&user);
    log.extend(thief.page_at(&user, alice.key_id(), 0).unwrap().entries().map(|(_, entry)| entry.to_vec()));
    backdoor.attestation.build.time = 1;
    log.append(&backdoor.entry());
    thief.deliver(&user, &log);
    let url = user.narinfo(&backdoor.out).unwrap().url().to_owned();

    user.attest(&["trust", "add", alice.key(), "--until", "1"]).ok();
    assert!(user.narinfo(&backdoor.out).is_none() && user.http("HEAD", &url).status == 404);
    // Nor can the thief void what came before.
    log.append(&Entry::Revocation(Revocation { keep: 0, reason: String::new(), successor: None }));
    thief.deliver(&user, &log);
    assert!(user.narinfo(&words.out).is_some());
}

#[test]
fn a_retraction_withdraws_one_attestation_and_leaves_the_others() {
    let net = net();
    let (served, other) = (Served::new(&net), net.sample("self"));
    served.user.submit(&other).ok();

    served.bob.attest(&["retract", &served.words.out, "--reason", "bad memory"]).ok();
    served.user.await_status(&served.words.out, "pending");
    served.assert_withdrawn();
    served.user.attest(&["query", &served.words.out]).exits(3).prints("retracted");
    assert!(served.user.narinfo(&other.out).is_some());

    served.user.submit(&served.words).ok();
}

#[test]
fn a_revoked_key_keeps_only_the_entries_that_it_names_and_builds_no_more() {
    let net = net();
    let (served, later) = (Served::new(&net), net.sample("self"));
    served.user.submit(&later).ok();
    let url = served.user.narinfo(&later.out).unwrap().url().to_owned();
    served.bob.attest(&["key", "revoke", "--keep", "1"]).refuses(&["--yes"]);

    served.bob.attest(&["key", "revoke", "--keep", "1", "--yes"]).ok();
    served.user.await_status(&later.out, "pending");
    assert!(served.user.narinfo(&later.out).is_none() && served.user.http("GET", &url).status == 404);
    assert!(served.user.narinfo(&served.words.out).is_some());
    served.user.submit(&net.sample("script")).exits(3).says("revoked");
}

#[test]
fn a_rotated_key_hands_on_its_vote_and_its_old_votes_stand() {
    let net = net();
    let (mut served, later) = (Served::new(&net), net.sample("self"));
    let old = served.bob.key().to_owned();

    let new = served.bob.attest(&["key", "rotate"]).ok().text();
    served.bob.reload_id();
    assert!(served.bob.key() == new && new != old);
    wait_until("the user follows", || served.user.attest(&["trust", "show"]).stdout.contains(&new));
    assert!(served.user.narinfo(&served.words.out).is_some());
    served.user.submit(&later).ok();
    assert!(votes(&served.user.query(&later.out), "signer").contains(&new));

    // Old and new key are one operator, and go together.
    served.bob.stop();
    served.bob.start();
    served.user.submit(&served.words).ok();
    served.user.attest(&["trust", "remove", served.alice.key()]).ok();
    served.assert_withdrawn();
    served.user.attest(&["trust", "remove", &old]).ok();
    assert_eq!(served.user.status(&later.out), "unknown");
}

#[test]
fn listing_a_successor_gives_its_operator_no_second_vote() {
    let served = Served::new(&net());
    let trust = |args: &[&str]| served.user.attest(&[&["trust"], args].concat());
    trust(&["add", served.bob.key(), "--operator", "acme"]).ok();
    let new = served.bob.attest(&["key", "rotate"]).ok().text();
    wait_until("the user follows", || trust(&["show"]).stdout.contains(&new));
    trust(&["remove", &new]).refuses(&["successor of", served.bob.key()]);

    trust(&["add", &new]).ok();
    trust(&["show"]).prints("2 of (acme, alice)");
    trust(&["add", &new, "--operator", "other"]).ok().says("one party has two votes");
    served.user.attest(&["doctor"]).prints("--operator acme");
}

#[test]
fn a_vote_from_before_a_rotation_can_be_retracted() {
    let served = Served::new(&net());
    served.bob.attest(&["key", "rotate"]).ok();
    served.bob.attest(&["retract", &served.words.out]).ok();
    served.user.await_status(&served.words.out, "pending");
    served.assert_withdrawn();
}

#[test]
fn a_key_that_is_no_longer_allowed_can_submit_no_more() {
    let net = net();
    let served = Served::new(&net);
    served.bob.attest(&["disallow", served.user.key()]).ok();
    served.user.submit(&net.sample("self")).exits(3).says("bob refused");
}

/// A user that serves a package on the votes of two builders.
struct Served {
    user: Node,
    alice: Node,
    bob: Node,
    words: Package,
    nar_url: String,
}

impl Served {
    fn new(net: &Net) -> Self {
        let ((user, [alice, bob]), words) = (net.cluster(), net.sample("words"));
        user.submit(&words).ok();
        let nar_url = user.narinfo(&words.out).unwrap().url().to_owned();
        assert_eq!(user.http("GET", &nar_url).status, 200);
        Self { user, alice, bob, words, nar_url }
    }

    #[track_caller]
    fn assert_withdrawn(&self) {
        assert!(self.user.narinfo(&self.words.out).is_none());
        assert_eq!(["GET", "HEAD"].map(|method| self.user.http(method, &self.nar_url).status), [404; 2]);
    }
}
