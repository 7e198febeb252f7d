//! Proof files.

use attest_protocol::{
    log::Log,
    trust::{Ledger, Proof, Status},
};

use crate::fixtures::{
    World, fork, key, log_of, path, policy, refused, retraction, revocation, rotation, trust,
};

/// What a node with this policy would export for `app`.
fn export(world: &World, policy: &str, deep: bool) -> Vec<u8> {
    let targets = vec![path("app")];
    let needed = trust(policy, &world.ledger).needed_entries(&targets, deep, &world.ledger).unwrap();
    let mut pages = Vec::new();
    for (name, entries) in &world.entries {
        let (log, id) = (log_of(name, entries), key(name).id());
        let positions = needed.iter().filter(|(signer, _)| *signer == id);
        pages.extend(positions.map(|(_, position)| log.page(*position, 1).unwrap().unwrap()));
    }
    Proof::new(targets, pages, vec![]).to_bytes().unwrap()
}

fn open(file: &[u8]) -> Ledger {
    Proof::parse(file).unwrap().verify().unwrap()
}

fn status(ledger: &Ledger, policy: &str, name: &str) -> Status {
    trust(policy, ledger).verdict(&path(name), ledger).unwrap().status()
}

#[test]
fn a_proof_is_judged_by_the_readers_own_policy() {
    let mut world = World::default();
    world.vote("a b", "private", 0).vote("a b", "app", 0).vote("c", "app", 1);
    let file = export(&world, &policy("", "a b"), false);
    let ledger = open(&file);
    assert_eq!(status(&ledger, &policy("", "a b"), "app"), Status::Accepted);
    assert_eq!(status(&ledger, &policy("max_dissent = 0", "a b c"), "app"), Status::Disputed);
    assert_eq!(status(&ledger, &policy("", "x y"), "app"), Status::Unknown);
    assert_eq!(status(&ledger, &policy("", "a b"), "private"), Status::Unknown);
    let proof = Proof::parse(&file).unwrap();
    assert_eq!(proof.targets(), [path("app")]);
    assert_eq!(proof.checkpoints().iter().map(|checkpoint| checkpoint.size()).sum::<u64>(), 5);
}

#[test]
fn a_proof_carries_retractions_and_revocations() {
    for taken_back in [retraction(0), revocation(0)] {
        let (policy, mut world) = (policy("", "a b"), World::default());
        world.vote("a b", "app", 0).state("a", taken_back);
        assert_eq!(status(&open(&export(&world, &policy, false)), &policy, "app"), Status::Pending);
    }
}

#[test]
fn a_proof_leads_from_a_key_that_the_reader_knows_to_its_successors() {
    let mut world = World::default();
    world.state("a", rotation("a", "a2")).state("a2", rotation("a2", "a3")).vote("a3 b", "app", 0);
    for exporter in ["a b", "a a3 b"] {
        let ledger = open(&export(&world, &policy("", exporter), false));
        assert_eq!(status(&ledger, &policy("", "a b"), "app"), Status::Accepted);
    }
}

#[test]
fn only_a_deep_proof_supports_a_deep_verdict() {
    let (policy, mut world) = (policy("", "a b"), World::default());
    world.vote("a b", "libc", 0).built("a b", "lib", 0, &[("libc", 0)]).built("a b", "app", 0, &[("lib", 0)]);
    for deep in [false, true] {
        let file = export(&world, &policy, deep);
        let ledger = open(&file);
        assert_eq!(trust(&policy, &ledger).deep(&path("app"), &ledger).unwrap().accepted, deep);
        assert_eq!(Proof::parse(&file).unwrap().checkpoints().len(), 2);
    }
}

#[test]
fn a_fork_in_a_proof_convicts() {
    let ledger = open(&Proof::new(vec![path("app")], vec![], vec![fork("a")]).to_bytes().unwrap());
    assert!(trust(&policy("", "a"), &ledger).signer(key("a").id()).unwrap().convicted);
}

#[test]
fn pages_of_two_histories_are_refused() {
    let page = |entries: &[u8], start| {
        let entries: Vec<_> = entries.iter().map(|byte| vec![*byte]).collect();
        log_of("a", &entries).page(start, 1).unwrap().unwrap()
    };
    for other in [page(b"xz", 1), page(b"wyz", 0)] {
        refused(
            Proof::new(vec![path("app")], vec![page(b"xy", 0), other], vec![]).verify(),
            "forked its log",
        );
    }
    assert!(Proof::new(vec![path("app")], vec![page(b"xy", 0), page(b"xyz", 0)], vec![]).verify().is_ok());
}

#[test]
fn no_flipped_byte_leaves_the_target_accepted() {
    let policy = policy("quorum = 1", "a");
    let file = export(World::default().vote("a", "other", 0).vote("a", "app", 0), &policy, false);
    let accepted = |file: &[u8]| {
        let Ok((ledger, proof)) = Proof::parse(file).and_then(|proof| Ok((proof.verify()?, proof))) else {
            return false;
        };
        trust(&policy, &ledger).verdict(&proof.targets()[0], &ledger).unwrap().status() == Status::Accepted
    };
    assert!(accepted(&file));
    for at in 0..file.len() {
        let mut flipped = file.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(!accepted(&flipped), "byte {at}");
        assert!(Proof::parse(&file[..at]).is_err(), "cut at {at}");
    }
}

#[test]
fn a_file_that_is_no_proof_says_what_it_is() {
    refused(Proof::parse(b"{}"), "not a proof");
    refused(Proof::parse(b"attest proof\0\x02"), "version 2 is unknown");
    refused(Proof::parse(b"attest proof\0\x01\xa3"), "cut short");
    refused(Proof::new(vec![], vec![], vec![]).to_bytes(), "names no output");
}
