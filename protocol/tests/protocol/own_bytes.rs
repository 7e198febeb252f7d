//! Acceptance on an output's own bytes, and when a verdict has a `$cas`.

use attest_protocol::{
    nix::NarHash,
    record::Contents,
    trust::{CasMemo, Computed, Status},
};

use crate::fixtures::{World, contents, mapping, path, policy, referring, retraction, trust};

const LIB_ON_A: &str = "[[package]]\nname = 'lib'\nquorum = 1\nmembers = ['a']";

/// The status, and the contents that each way of asking gives as the verdict's.
fn agreed(world: &World, policy: &str, name: &str) -> (Status, Option<Contents>) {
    let trust = trust(policy, &world.ledger);
    let verdict = trust.verdict(&path(name), &world.ledger).unwrap();
    let whole = verdict.accepted().map(|tally| tally.contents().clone());
    let by_hash = trust.accepted(path(name).digest(), &world.ledger).unwrap();
    assert_eq!(by_hash.map(|tally| tally.contents().clone()), whole);
    (verdict.status(), whole)
}

fn computed(world: &World, policy: &str, name: &str) -> Option<Contents> {
    trust(policy, &world.ledger).computed(&path(name), &world.ledger, &mut CasMemo::default()).unwrap()
}

/// a and b each have their own `lib`, and made the same `app` from it.
fn above_an_unreproducible_library() -> World {
    let mut world = World::default();
    world.vote("a", "lib", 0).gave("a", referring("app", "lib", 0));
    world.vote("b", "lib", 1).gave("b", referring("app", "lib", 1));
    world
}

#[test]
fn equal_bytes_above_an_unreproducible_library_are_accepted_without_a_cas() {
    let (world, policy) = (above_an_unreproducible_library(), policy("max_dissent = 0", "a b"));
    assert_eq!(agreed(&world, &policy, "lib"), (Status::Disputed, None));
    assert_eq!(agreed(&world, &policy, "app"), (Status::Accepted, None));
    let trust = trust(&policy, &world.ledger);
    let verdict = trust.verdict(&path("app"), &world.ledger).unwrap();
    assert_eq!(*verdict.accepted_bytes().unwrap().info(), referring("app", "lib", 0).info());
    assert_eq!((verdict.missing(), verdict.tallies().len()), (0, 2));
}

#[test]
fn bytes_agree_only_with_the_same_references() {
    let mut world = World::default();
    world.gave("a", referring("app", "lib", 0)).gave("b", referring("app", "other", 0));
    assert_eq!(world.status(&policy("", "a b"), "app"), Status::Disputed);
}

#[test]
fn a_liar_that_matches_the_bytes_chooses_no_part_of_the_cas() {
    let (honest, policy) = (referring("app", "lib", 0), policy("", "a b c d"));
    let lies = [
        Contents { cas_nar_hash: NarHash([0; 32]), ..honest.clone() },
        Contents { cas_nar_hash: NarHash([0xff; 32]), ..honest.clone() },
        Contents { path: mapping("app", 9), ..honest.clone() },
        Contents { references: vec![mapping("lib", 9)], ..honest.clone() },
    ];
    for lie in lies {
        let mut world = World::default();
        world.gave("a", lie.clone()).gave("b", honest.clone());
        assert_eq!(agreed(&world, &policy, "app"), (Status::Accepted, None));
        world.gave("c", honest.clone());
        assert_eq!(agreed(&world, &policy, "app"), (Status::Accepted, Some(honest.clone())));
        world.gave("d", lie);
        assert_eq!(agreed(&world, &policy, "app"), (Status::Accepted, None), "two quorums give none");
    }
}

#[test]
fn a_computed_cas_holds_only_while_its_whole_closure_is_accepted_as_it_was() {
    let (mut world, app) = (above_an_unreproducible_library(), referring("app", "lib", 0));
    let top = referring("top", "app", 100);
    world.gave("a", top.clone()).gave("b", referring("top", "app", 101));
    for contents in [&app, &top] {
        world.ledger.add_computed(Computed::new(contents.clone(), false));
    }
    let both = |world: &World, settings: &str| {
        ["app", "top"].map(|it| computed(world, &policy(settings, "a b"), it))
    };
    assert_eq!(both(&world, LIB_ON_A), [Some(app), Some(top)]);
    assert_eq!(both(&world, ""), [None, None], "the library is disputed");
    assert_eq!(both(&world, &LIB_ON_A.replace("'a'", "'b'")), [None, None], "it is accepted as other bytes");
    world.state("a", retraction(0));
    assert_eq!(both(&world, LIB_ON_A), [None, None], "its vote is gone");
}

#[test]
fn a_cas_that_was_computed_from_other_bytes_is_none_of_the_verdicts() {
    let mut world = World::default();
    world.vote("a b", "lib", 0).ledger.add_computed(Computed::new(contents(mapping("lib", 1)), false));
    assert_eq!(computed(&world, &policy("", "a b"), "lib"), None);
}

#[test]
fn a_reference_that_proves_itself_needs_no_votes() {
    let (mut world, app) = (World::default(), referring("app", "src", 0));
    world.gave("a b", app.clone()).ledger.add_computed(Computed::new(app.clone(), false));
    for (proves_itself, expected) in [(false, None), (true, Some(app))] {
        world.ledger.add_computed(Computed::new(contents(mapping("src", 0)), proves_itself));
        assert_eq!(computed(&world, &policy("", "a b"), "app"), expected);
    }
}

#[test]
fn paths_that_refer_to_each_other_have_no_computed_cas() {
    let mut world = World::default();
    for (name, other) in [("hen", "egg"), ("egg", "hen")] {
        let contents = Contents { references: vec![mapping(other, 0)], ..contents(mapping(name, 0)) };
        world.gave("a b", contents.clone()).ledger.add_computed(Computed::new(contents, false));
    }
    assert_eq!(computed(&world, &policy("", "a b"), "hen"), None);
}
