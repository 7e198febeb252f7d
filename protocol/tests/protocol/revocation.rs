//! Taking trust back: limits, retractions, revocations, rotations and convictions.

use attest_protocol::{
    Signed,
    record::{Entry, Revocation, Succession},
    trust::{
        Discount::{self, Convicted, PastLimit, Retracted, Revoked, Untrusted},
        Status::{Accepted, Disputed, Pending},
    },
};

use crate::fixtures::{World, fork, key, policy, retraction, revocation, rotation, signer, trust};

/// For whom the signer's entry at `position` counts.
fn weight(world: &World, policy: &str, name: &str, position: u64) -> Result<String, Discount> {
    trust(policy, &world.ledger).weigh(key(name).id(), position, &world.ledger).unwrap().map(str::to_owned)
}

#[test]
fn a_retraction_takes_back_one_vote() {
    let (policy, mut world) = (policy("", "a b"), World::default());
    world.vote("a b", "p", 0).vote("a b", "q", 0).state("a", retraction(0));
    assert_eq!((world.status(&policy, "p"), world.status(&policy, "q")), (Pending, Accepted));
    assert_eq!(weight(&world, &policy, "a", 0), Err(Retracted));
    assert_eq!(world.vote("a", "p", 0).status(&policy, "p"), Accepted);
}

#[test]
fn a_retraction_cannot_reach_forward_or_be_undone() {
    let mut world = World::default();
    world.state("a", retraction(1)).vote("a", "p", 0).vote("a", "q", 0);
    world.state("a", retraction(2)).state("a", retraction(3));
    assert_eq!(weight(&world, &policy("", "a"), "a", 1), Ok("a".into()));
    assert_eq!(weight(&world, &policy("", "a"), "a", 2), Err(Retracted));
}

#[test]
fn nothing_that_a_thief_writes_past_the_limit_has_any_effect() {
    let (policy, mut world) = (policy("", "b") + &signer("a", "until = 1"), World::default());
    world.vote("a b", "p", 0).vote("a b", "q", 0);
    world.state("a", retraction(0)).state("a", revocation(0)).state("a", rotation("a", "thief"));
    assert_eq!(world.status(&policy, "p"), Accepted);
    assert_eq!(weight(&world, &policy, "a", 1), Err(PastLimit));
    assert!(trust(&policy, &world.ledger).signer(key("thief").id()).is_none());
}

#[test]
fn a_revocation_keeps_only_the_entries_that_it_names() {
    let (policy, mut world) = (policy("", "a b"), World::default());
    world.vote("a b", "p", 0).vote("a b", "q", 0).state("a", revocation(1));
    assert_eq!((world.status(&policy, "p"), world.status(&policy, "q")), (Accepted, Pending));
    assert!(trust(&policy, &world.ledger).able_operators().into_iter().eq(["b"]));
}

#[test]
fn entries_after_a_revocation_can_only_take_more_away() {
    let (policy, mut world) = (policy("", "a"), World::default());
    world.vote("a", "p", 0).state("a", revocation(100)).vote("a", "q", 0).state("a", revocation(100));
    assert_eq!(weight(&world, &policy, "a", 0), Ok("a".into()));
    assert_eq!(weight(&world, &policy, "a", 2), Err(Revoked));
    assert_eq!(weight(world.state("a", revocation(0)), &policy, "a", 0), Err(Revoked));
}

#[test]
fn a_successor_votes_for_the_same_operator_and_adds_no_vote() {
    let (policy, mut world) = (policy("", "a b"), World::default());
    world.vote("a", "p", 0).state("a", rotation("a", "a2")).vote("a2", "p", 0).vote("a2 b", "q", 0);
    assert_eq!((world.status(&policy, "p"), world.status(&policy, "q")), (Pending, Accepted));
    assert_eq!(
        trust(&policy, &world.ledger).signer(key("a2").id()).unwrap().predecessor,
        Some(key("a").id())
    );
}

#[test]
fn the_owner_can_undo_a_thiefs_rotation() {
    let (policy, mut world) = (policy("", "a"), World::default());
    world.vote("a", "p", 0).state("a", rotation("a", "thief")).state("a", revocation(1));
    assert_eq!(weight(&world, &policy, "thief", 0), Err(Untrusted));
    assert_eq!(weight(&world, &policy, "a", 0), Ok("a".into()));
}

#[test]
fn a_key_has_one_successor() {
    let (policy, mut world) = (policy("", "a"), World::default());
    world.state("a", rotation("a", "a2")).state("a", rotation("a", "thief"));
    assert_eq!(weight(&world, &policy, "a2", 0), Ok("a".into()));
    assert_eq!(weight(&world, &policy, "thief", 0), Err(Untrusted));
}

#[test]
fn no_one_can_claim_a_key_without_its_consent() {
    let forged = Signed::new(&key("a"), Succession { from: key("a").id(), to: key("x").public() });
    let forged = Entry::Revocation(Revocation { keep: 1, reason: String::new(), successor: Some(forged) });
    for entry in [forged, rotation("someone-else", "x")] {
        assert_eq!(weight(World::default().state("a", entry), &policy("", "a"), "x", 0), Err(Untrusted));
    }
}

#[test]
fn a_rotation_never_overrides_what_the_user_wrote() {
    let mut world = World::default();
    world.state("a", rotation("a", "b")).state("b", rotation("b", "a")).state("c", rotation("c", "c2"));
    let policy = policy("", "a b") + &signer("c", "until = 5");
    assert_eq!(weight(&world, &policy, "b", 0), Ok("b".into()));
    assert_eq!(weight(&world, &policy, "c2", 0), Err(Untrusted));
}

#[test]
fn a_conviction_voids_votes_dissent_and_succession() {
    let (policy, mut world) = (policy("max_dissent = 0", "a b c"), World::default());
    world.vote("a", "p", 1).vote("b c", "p", 0).state("a", rotation("a", "a2"));
    assert_eq!(world.status(&policy, "p"), Disputed);
    world.ledger.convict(&fork("a"));
    assert_eq!(world.status(&policy, "p"), Accepted);
    assert_eq!(weight(&world, &policy, "a", 0), Err(Convicted));
    assert_eq!(weight(&world, &policy, "a2", 0), Err(Untrusted));
}
