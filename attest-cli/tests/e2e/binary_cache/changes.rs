//! What a node has worked out outlasts the entries that do not bear on it, and no others.

use std::fs;

use attest_protocol::record::{Entry, Retraction, Revocation};
use attest_testnet::{Claim, MemoryLog, MockPeer, Net, Node};

use crate::{easy_user, net};

/// A node that caches each reply at once, and two signers of which either is a quorum.
struct Scene {
    user: Node,
    peer: MockPeer,
    logs: [MemoryLog; 2],
}

impl Scene {
    fn new(net: &Net, settings: &str) -> Self {
        let (user, peer, logs) =
            (easy_user(net, "user"), MockPeer::start("peer"), ["a", "b"].map(MemoryLog::named));
        logs.iter().for_each(|log| user.trust(&log.key()));
        let policy = fs::read_to_string(user.home().join("policy.toml")).unwrap();
        user.replace_policy(&format!("{settings}\n{policy}"));
        user.attest(&["cache", "set-threshold", "narinfo", "1"]).ok();
        peer.connect(&user);
        Self { user, peer, logs }
    }

    /// The entry is gossiped, so its log is never known to lack its end.
    fn sign(&mut self, signer: usize, entry: Entry) {
        let stored = || self.user.metric("attest_entries_stored_total");
        let (before, page) = (stored(), self.logs[signer].append(&entry));
        let topic = attest_protocol::wire::log_topic(page.signer());
        self.peer.gossip(&topic, &attest_protocol::encode(&attest_protocol::wire::News::Page(page)));
        attest_testnet::wait_until("the entry is stored", || stored() > before);
    }

    fn serves<const N: usize>(&self, claims: [&Claim; N]) -> [bool; N] {
        claims.map(|claim| self.user.narinfo(&claim.out).is_some())
    }
}

fn retraction(position: u64) -> Entry {
    Entry::Retraction(Retraction { position, reason: String::new() })
}

#[test]
fn a_cached_reply_outlasts_votes_on_other_paths_only() {
    let net = net();
    let (mut scene, source) = (Scene::new(&net, ""), Claim::source("source", b"text"));
    let (tool, other) = (Claim::new("tool", b"one").using(&[&source]), Claim::new("other", b""));
    let hits = |scene: &Scene| scene.user.metric("attest_cache_hits_total{cache=\"narinfo\"}");
    scene.sign(0, tool.entry());
    assert_eq!(scene.serves([&tool, &source, &other]), [true, true, false]);
    scene.sign(0, other.entry());
    assert_eq!((scene.serves([&tool, &other]), hits(&scene)), ([true, true], 1.0));

    // The rival does not name the source, which goes with the output that referred to it.
    assert_eq!(scene.serves([&source]), [true]);
    scene.sign(1, Claim::new("tool", b"two").entry());
    assert_eq!(scene.serves([&tool, &source, &other]), [false, false, true]);
    scene.sign(1, retraction(0));
    assert_eq!(scene.serves([&tool, &source, &other]), [true, true, true]);
    scene.sign(0, Entry::Revocation(Revocation { keep: 1, reason: String::new(), successor: None }));
    assert_eq!(scene.serves([&tool, &source, &other]), [true, true, false]);
    scene.sign(0, retraction(0));
    assert_eq!(scene.serves([&tool, &source]), [false, false]);
}

#[test]
fn under_a_deep_policy_a_vote_on_an_input_changes_the_replies_above_it() {
    let net = net();
    let (mut scene, source) = (Scene::new(&net, "deep = true"), Claim::source("source", b"text"));
    let compiler = Claim::new("compiler", b"one");
    let library = Claim::new("library", b"").using(&[&compiler]);
    let program = Claim::new("program", b"").using(&[&library, &source]);
    scene.sign(0, library.entry());
    scene.sign(0, program.entry());
    assert_eq!(scene.serves([&program, &source]), [false, false]);
    scene.sign(1, compiler.entry());
    assert_eq!(scene.serves([&program, &source]), [true, true]);
    scene.sign(0, Claim::new("compiler", b"two").entry());
    assert_eq!(scene.serves([&program, &source]), [false, false]);
}

#[test]
fn every_source_of_an_output_with_thousands_is_served() {
    let user = easy_user(&net(), "user");
    let sources = Vec::from_iter((0..3691).map(|index| Claim::source(&format!("source-{index}"), b"")));
    let output = Claim::new("etc", b"").using(&Vec::from_iter(&sources));
    let _signer = MockPeer::vouching("signer", &user, &[&output]);
    user.await_status(&output.out, "accepted");
    assert!(sources.iter().step_by(9).all(|source| user.narinfo(&source.out).is_some()));
}
