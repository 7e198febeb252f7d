//! Counting votes.

use std::collections::BTreeSet;

use attest_protocol::{
    nix::StorePath,
    record::{Entry, Mapping},
    trust::{
        Discount, Ledger,
        Status::{Accepted, Disputed, Pending, Unknown},
    },
};
use proptest::{collection::vec, prelude::*};

use crate::fixtures::{
    World, attestation, fork, key, mapping, path, policy, retraction, revocation, rotation, seeded, signer,
    trust,
};

#[test]
fn an_output_goes_from_unknown_through_pending_to_accepted() {
    let (policy, mut world) = (policy("", "a b c"), World::default());
    assert_eq!(world.status(&policy, "p"), Unknown);
    assert_eq!(world.vote("a", "p", 0).status(&policy, "p"), Pending);
    assert_eq!(world.vote("b", "p", 0).status(&policy, "p"), Accepted);
}

#[test]
fn one_quorum_outweighs_dissent_and_two_are_a_dispute() {
    let (policy, mut world) = (policy("", "a b c d"), World::default());
    assert_eq!(world.vote("a", "p", 0).vote("c", "p", 1).status(&policy, "p"), Disputed);
    let trust = trust(&policy, &world.vote("d", "p", 1).ledger);
    let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
    assert_eq!(verdict.accepted().unwrap().contents().path, mapping("p", 1));
    assert_eq!(verdict.tallies()[1].operators(), BTreeSet::from(["a"]));
    assert_eq!(world.vote("b", "p", 0).status(&policy, "p"), Disputed);
    assert!(trust.accepted(path("p").digest(), &world.ledger).unwrap().is_none());
}

#[test]
fn votes_agree_only_if_all_that_they_say_is_equal() {
    let mut other = attestation(mapping("p", 0), vec![]);
    other.outputs[0].contents.nar_size += 8;
    let mut world = World::default();
    world.vote("a", "p", 0).state("b", Entry::Attestation(other));
    assert_eq!(world.status(&policy("", "a b"), "p"), Disputed);
}

#[test]
fn an_operator_counts_once_however_many_keys_and_builds_it_has() {
    let policy = policy("", "a b") + &signer("a2", "operator = 'a'");
    assert_eq!(World::default().vote("a a a2", "p", 0).status(&policy, "p"), Pending);
}

#[test]
fn strangers_and_follow_only_keys_count_for_nothing() {
    let mut world = World::default();
    let policy = policy(&format!("quorum = 1\nfollow = ['{}']", key("f").public()), "a");
    let trust = trust(&policy, &world.vote("f x y z", "p", 0).ledger);
    let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
    assert_eq!(verdict.status(), Unknown);
    assert!(verdict.uncounted().iter().map(|(why, _)| *why).eq([Discount::Untrusted; 4]));
    assert!(trust.signer(key("f").id()).is_some());
}

#[test]
fn dissent_past_the_limit_is_a_dispute() {
    let (policy, mut world) = (policy("max_dissent = 1", "a b c d"), World::default());
    assert_eq!(world.vote("a b", "p", 0).vote("c", "p", 1).vote("c", "p", 2).status(&policy, "p"), Accepted);
    assert_eq!(world.vote("d", "p", 3).status(&policy, "p"), Disputed);
}

#[test]
fn a_group_is_one_member() {
    let policy =
        policy("[[group]]\nname = 'crowd'\nquorum = 2\nmembers = ['a', 'b', 'c', 'd']", "ci a b c d");
    assert_eq!(World::default().vote("a b c d", "p", 0).status(&policy, "p"), Pending);
    assert_eq!(World::default().vote("ci a", "p", 0).status(&policy, "p"), Pending);
    assert_eq!(World::default().vote("ci a d", "p", 0).status(&policy, "p"), Accepted);
}

const FIREFOX: &str = "[[package]]\nname = 'firefox'\nquorum = 1\nmembers = ['a']";

#[test]
fn a_package_rule_rests_on_its_own_operators() {
    let (policy, mut world) = (policy(FIREFOX, "a b c"), World::default());
    let trust = trust(&policy, &world.vote("b c", "firefox-1", 1).ledger);
    let verdict = trust.verdict(&path("firefox-1"), &world.ledger).unwrap();
    assert_eq!((verdict.status(), verdict.uncounted()[0].0), (Unknown, Discount::OutsideRule));
    assert_eq!(world.vote("a", "firefox-1", 0).status(&policy, "firefox-1"), Accepted);
    assert_eq!(world.vote("a", "curl-1", 0).status(&policy, "curl-1"), Pending);
}

#[test]
fn a_package_rule_cannot_capture_the_hash_part_of_another_package() {
    let digest = path("curl").digest();
    let squatter = Mapping::new(StorePath::new(digest, "firefox").unwrap(), digest);
    let mut world = World::default();
    world.vote("b c", "curl", 0).state("a", Entry::Attestation(attestation(squatter, vec![])));
    let trust = trust(&policy(FIREFOX, "a b c"), &world.ledger);
    assert_eq!(trust.accepted(digest, &world.ledger).unwrap().unwrap().contents().path, mapping("curl", 0));
}

#[test]
fn waiting_ends_when_no_answer_could_bring_acceptance() {
    let mut world = World::default();
    world.vote("a", "p", 0).vote("b", "p", 1);
    let reachable = |settings, awaited: &[&str]| {
        let trust = trust(&policy(settings, "a b c d"), &world.ledger);
        trust.verdict(&path("p"), &world.ledger).unwrap().is_reachable(&awaited.iter().copied().collect())
    };
    assert!(reachable("quorum = 2", &["c"]));
    assert!(!reachable("quorum = 2", &[]));
    assert!(!reachable("quorum = 3", &["c"]));
    assert!(reachable("quorum = 3", &["c", "d"]));
    assert!(!reachable("max_dissent = 0", &["c", "d"]));
    assert!(!reachable("quorum = 1", &["c", "d"]));
}

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

fn any_statement() -> impl Strategy<Value = (&'static str, Entry)> {
    (0..NAMES.len(), 0..20u8, 0..6u8, 0..2u8).prop_map(|(signer, kind, n, out)| {
        let entry = match kind {
            0 | 1 => retraction(n.into()),
            2 => revocation(n.into()),
            3 => rotation(NAMES[signer], NAMES[usize::from(n) % NAMES.len()]),
            _ if out == 0 => Entry::Attestation(attestation(mapping("lib", n / 5), vec![])),
            _ => Entry::Attestation(attestation(mapping("app", n / 5), vec![mapping("lib", n / 4)])),
        };
        (NAMES[signer], entry)
    })
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn arrival_order_and_repeats_never_matter(
        statements in vec(any_statement(), 0..30),
        order in Just((0..60usize).collect::<Vec<_>>()).prop_shuffle(),
        convict in 0..4u8,
    ) {
        let mut world = World::default();
        for (name, entry) in statements {
            world.state(name, entry);
        }
        let entries: Vec<_> = (world.entries.iter())
            .flat_map(|(name, log)| (0..).zip(log).map(|(at, entry)| (key(name).id(), at, entry)))
            .collect();
        let mut shuffled = Ledger::default();
        if convict == 0 {
            world.ledger.convict(&fork("a"));
            shuffled.convict(&fork("a"));
        }
        for (signer, at, entry) in order.iter().filter_map(|index| entries.get(index / 2)) {
            shuffled.add(*signer, *at, entry);
        }
        let policy = policy("", "a b") + &signer("c", "until = 4");
        let everything = |ledger: &Ledger| {
            let (trust, app) = (trust(&policy, ledger), path("app"));
            let verdicts = [&path("lib"), &app].map(|out| trust.verdict(out, ledger));
            format!("{ledger:?} {trust:?} {verdicts:?} {:?}", trust.deep(&app, ledger))
        };
        prop_assert_eq!(everything(&world.ledger), everything(&shuffled));
    }

    #[test]
    fn a_flat_quorum_is_a_plain_count(votes in vec((0..NAMES.len(), 0..3u8), 0..9), quorum in 1..5usize) {
        let (mut world, mut backers) = (World::default(), [const { BTreeSet::new() }; 3]);
        for (signer, result) in votes {
            world.vote(NAMES[signer], "p", result);
            backers[usize::from(result)].extend(Some(signer).filter(|signer| *signer < 4));
        }
        let with = |least| backers.iter().filter(|backers| backers.len() >= least).count();
        let expected = match (with(1), with(quorum)) {
            (0, _) => Unknown,
            (_, 1) => Accepted,
            (1, _) => Pending,
            _ => Disputed,
        };
        prop_assert_eq!(world.status(&policy(&format!("quorum = {quorum}"), "a b c d"), "p"), expected);
    }
}
