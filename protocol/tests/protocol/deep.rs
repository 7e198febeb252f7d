//! Deep verdicts.

use std::cell::Cell;

use attest_protocol::{
    KeyId, ReadError,
    nix::{ContentAddress, Digest, NarHash},
    record::{Contents, Entry, Floating, Mapping},
    trust::{Computed, DeepMemo, DeepVerdict, Evidence, Ledger, Standing, Status, Vote, Weakness},
};
use proptest::{collection::vec, prelude::*};

use crate::fixtures::{
    World, attestation, contents, mapping, path, policy, referring, retraction, seeded, trust,
};

fn deep_under(policy: &str, world: &World, name: &str) -> DeepVerdict {
    let trust = trust(policy, &world.ledger);
    let verdict = trust.deep(&path(name), &world.ledger).unwrap();
    assert_eq!(
        trust.is_deep(&path(name), &world.ledger, &mut DeepMemo::default()).unwrap(),
        verdict.accepted
    );
    verdict
}

/// Under two of a, b and c: the outcome, the chain to the weakest link, and its reason.
fn deep(world: &World, name: &str) -> (bool, String, Weakness) {
    let verdict = deep_under(&policy("", "a b c"), world, name);
    let link = verdict.weakest.unwrap();
    assert_eq!(link.chain.last(), Some(&link.path));
    (verdict.accepted, link.chain.iter().map(|path| path.name()).collect::<Vec<_>>().join(" "), link.reason)
}

#[test]
fn a_tampered_dependency_is_accepted_plainly_and_named_deeply() {
    let mut world = World::default();
    world.vote("a b c", "zlib", 0).built("a b", "lib", 0, &[("unheard-of", 0), ("zlib", 1)]);
    world.built("a b", "app", 0, &[("lib", 0)]);
    assert_eq!(world.status(&policy("", "a b c"), "app"), Status::Accepted);
    let differs = Weakness::Differs { used: mapping("zlib", 1).cas(), accepted: mapping("zlib", 0).cas() };
    assert_eq!(deep(&world, "app"), (false, "app lib zlib".into(), differs));
}

#[test]
fn an_input_without_a_quorum_refuses_all_above_it() {
    let mut world = World::default();
    assert_eq!(deep(&world, "app"), (false, "app".into(), Weakness::NotAccepted(Status::Unknown)));
    world.vote("a b", "lib", 0).built("a b", "app", 0, &[("lib", 0)]);
    assert!(deep(&world, "app").0);
    world.state("a", retraction(0));
    assert_eq!(deep(&world, "app"), (false, "app lib".into(), Weakness::NotAccepted(Status::Pending)));
}

#[test]
fn an_input_holds_for_the_operator_that_built_it_itself() {
    let mut world = World::default();
    world.vote("a", "lib", 0).gave("a", referring("app", "lib", 0)).gave("b", referring("app", "lib", 1));
    assert_eq!(deep(&world, "app").1, "app lib", "b has not said where its library came from");
    assert!(!deep(world.vote("c", "lib", 1), "app").0, "nor does another's build say so");
    assert!(deep(world.vote("b", "lib", 1), "app").0);

    let no_seat = policy("[[package]]\nname = 'lib'\nquorum = 1\nmembers = ['c']", "a b c");
    assert!(deep_under(&no_seat, &world, "app").accepted);
    assert!(!deep(world.state("a", retraction(0)), "app").0, "the entry must stand");
}

#[test]
fn an_operators_own_build_is_only_as_good_as_its_inputs() {
    let mut world = World::default();
    world.vote("a b", "libc", 0).built("a", "lib", 0, &[("libc", 0)]).built("b", "lib", 1, &[("libc", 7)]);
    world.gave("a", referring("app", "lib", 0)).gave("b", referring("app", "lib", 1));
    let differs = Weakness::Differs { used: mapping("libc", 7).cas(), accepted: mapping("libc", 0).cas() };
    assert_eq!(deep(&world, "app"), (false, "app lib libc".into(), differs));
}

#[test]
fn an_input_that_others_built_needs_a_cas_to_compare() {
    let mut world = World::default();
    world.vote("a", "lib", 0).gave("a", referring("app", "lib", 0));
    world.vote("b", "lib", 1).gave("b", referring("app", "lib", 1));
    world.built("a c", "top", 0, &[("app", 100)]);
    let policy = policy("[[package]]\nname = 'lib'\nquorum = 1\nmembers = ['a']", "a b c");
    assert_eq!(deep_under(&policy, &world, "top").weakest.unwrap().reason, Weakness::NoCas);
    world.ledger.add_computed(Computed::new(referring("app", "lib", 0), false));
    assert!(deep_under(&policy, &world, "top").accepted);
}

#[test]
fn an_agreed_cas_is_no_sounder_for_others_having_built_the_same_bytes() {
    let (mut world, policy) = (World::default(), policy("quorum = 2", "a b y z"));
    world.gave("y z", referring("mid", "lib", 7)).built("y z", "top", 0, &[("mid", 107)]);
    world.vote("a", "lib", 0).gave("a", referring("mid", "lib", 0));
    world.vote("b", "lib", 1).gave("b", referring("mid", "lib", 1));
    assert!(deep_under(&policy, &world, "mid").accepted);
    let refused = deep_under(&policy, &world, "top");
    assert_eq!((refused.accepted, refused.weakest.unwrap().path), (false, path("lib")));
    assert!(deep_under(&policy, world.vote("y z", "lib", 7), "top").accepted);
}

#[test]
fn a_computed_cas_is_only_as_sound_as_what_it_refers_to() {
    let mut world = World::default();
    world.vote("a", "lib", 0).gave("a", referring("mid", "lib", 0));
    world.vote("b", "lib", 1).gave("b", referring("mid", "lib", 1));
    world.built("c", "lib", 7, &[("unheard-of", 0)]).built("a b", "top", 0, &[("mid", 107)]);
    world.ledger.add_computed(Computed::new(referring("mid", "lib", 7), false));
    let policy = policy("[[package]]\nname = 'lib'\nquorum = 1\nmembers = ['c']", "a b c");
    assert!(deep_under(&policy, &world, "mid").accepted);
    let refused = deep_under(&policy, &world, "top");
    assert_eq!((refused.accepted, refused.weakest.unwrap().path), (false, path("unheard-of")));
    assert!(deep_under(&policy, world.vote("a b", "unheard-of", 0), "top").accepted);
}

#[test]
fn only_votes_from_sound_inputs_count() {
    let mut world = World::default();
    world.vote("a b c", "lib", 0).built("a", "app", 0, &[("lib", 1)]).built("b", "app", 0, &[("lib", 0)]);
    assert!(!deep(&world, "app").0);
    world.built("c", "app", 1, &[("lib", 0)]);
    assert!(!deep(&world, "app").0, "a vote for another result is no help");
    world.built("a", "app", 0, &[("lib", 0)]);
    assert_eq!(deep(&world, "app"), (true, "app".into(), Weakness::Margin(0)));
}

#[test]
fn the_weakest_link_of_an_accepted_output_has_the_thinnest_margin() {
    let mut world = World::default();
    world.vote("a b c", "libc", 0).vote("a b", "zlib", 0).built("a b c", "lib", 0, &[("zlib", 0)]);
    world.built("a b c", "app", 0, &[("libc", 0), ("lib", 0)]);
    assert_eq!(deep(&world, "app"), (true, "app lib zlib".into(), Weakness::Margin(0)));
    assert_eq!(deep(world.vote("c", "zlib", 0), "app"), (true, "app".into(), Weakness::Margin(1)));
}

#[test]
fn a_required_operator_leaves_no_margin_however_many_others_agree() {
    let policy = policy("[[group]]\nname = 'g'\nquorum = 1\nmembers = ['a', 'b', 'c']", "ci a b c");
    let verdict = deep_under(&policy, World::default().vote("ci a b c", "p", 0), "p");
    assert_eq!(verdict.weakest.unwrap().reason, Weakness::Margin(0));
}

#[test]
fn a_cycle_never_supports_itself() {
    let mut world = World::default();
    world.built("a b", "hen", 0, &[("egg", 0)]).built("a b", "egg", 0, &[("hen", 0)]);
    assert_eq!(deep(&world, "hen"), (false, "hen".into(), Weakness::Cycle));
    assert!(deep(world.vote("a b", "egg", 0), "hen").0);
}

#[test]
fn a_lone_liar_chooses_neither_the_verdict_nor_the_explanation() {
    let mut world = World::default();
    world.built("a", "app", 0, &[("app", 0), ("decoy", 0)]).built("b c", "app", 0, &[("lib", 0)]);
    assert_eq!(deep(&world, "app").1, "app lib");
    assert!(deep(world.vote("b c", "lib", 0), "app").0);
}

#[test]
fn leaves_and_inputs_that_are_their_own_cas_need_no_votes() {
    let mut built = attestation(mapping("app", 0), vec![Mapping::new(path("src"), path("src").digest())]);
    built.leaves.push(mapping("tarball", 0));
    assert!(deep(World::default().state("a b", Entry::Attestation(built)), "app").0);
}

#[test]
fn a_fixed_output_does_not_depend_on_what_fetched_it() {
    let [_, address] = ContentAddress::of_file(&b"tarball"[..]).unwrap();
    for (out, accepted) in [(address.path("src", &[]).unwrap(), true), (path("src"), false)] {
        let mut fetched = attestation(Mapping::new(out.clone(), Digest([1; 20])), vec![mapping("curl", 0)]);
        fetched.outputs[0].ca = Some(address.clone());
        let mut world = World::default();
        let trust = trust(&policy("", "a b"), &world.state("a b", Entry::Attestation(fetched)).ledger);
        assert_eq!(trust.deep(&out, &world.ledger).unwrap().accepted, accepted);
    }
}

#[test]
fn a_floating_output_depends_on_its_inputs_although_it_has_an_address() {
    let [_, address] = ContentAddress::of_file(&b"program"[..]).unwrap();
    let (out, hash) = (address.path("tool", &[]).unwrap(), NarHash([1; 32]));
    let mut built = attestation(Mapping::new(out.clone(), Digest([1; 20])), vec![mapping("compiler", 0)]);
    built.outputs[0].ca = Some(address);
    built.floating = Some(Floating { hash, resolved: path("tool.drv"), resolved_hash: hash });
    let mut world = World::default();
    let trust = trust(&policy("", "a b"), &world.state("a b", Entry::Attestation(built)).ledger);
    assert!(!trust.deep(&out, &world.ledger).unwrap().accepted);
    assert!(trust.deep(&out, &world.vote("a b", "compiler", 0).ledger).unwrap().accepted);
}

struct Counting<'a>(&'a Ledger, Cell<usize>);

impl Evidence for Counting<'_> {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        self.1.set(self.1.get() + 1);
        self.0.votes(out)
    }

    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError> {
        self.0.retraction(signer, position)
    }

    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError> {
        self.0.standing(signer)
    }

    fn computed(&self, out: Digest) -> Result<Option<Computed>, ReadError> {
        self.0.computed(out)
    }
}

/// Each path needs the two before it, so there are more routes to the bottom than atoms.
#[test]
fn a_long_ladder_is_read_once_and_without_recursion() {
    let names: Vec<String> = (0..5000).map(|n| format!("p{n}")).collect();
    let mut world = World::default();
    for (n, name) in names.iter().enumerate() {
        let inputs: Vec<_> = names[n.saturating_sub(2)..n].iter().map(|name| (name.as_str(), 0)).collect();
        world.built("a", name, 0, &inputs);
    }
    let trust = trust(&policy("quorum = 1", "a"), &world.ledger);
    let (evidence, mut memo) = (Counting(&world.ledger, Cell::new(0)), DeepMemo::default());
    let verdict = trust.deep(&path("p4999"), &evidence).unwrap();
    assert_eq!((verdict.accepted, verdict.checked, evidence.1.take()), (true, 5000, 5000));
    assert!(names.iter().all(|name| trust.is_deep(&path(name), &evidence, &mut memo).unwrap()));
    assert_eq!(evidence.1.take(), 5000);
    memo.clear();
    assert!(!trust.is_deep(&path("p0"), &Ledger::default(), &mut memo).unwrap());
}

#[test]
fn a_chain_of_computed_addresses_is_read_a_few_times_however_long_it_is() {
    let (names, mut world) = (Vec::from_iter((0..500).map(|n| format!("p{n}"))), World::default());
    for (n, name) in names.iter().enumerate() {
        let references = Vec::from_iter(n.checked_sub(1).map(|below| mapping(&names[below], 0)));
        let contents = Contents { references, ..contents(mapping(name, 0)) };
        world.gave("a", contents.clone()).ledger.add_computed(Computed::new(contents, false));
    }
    let trust = trust(&policy("quorum = 1", "a"), &world.ledger);
    let (evidence, mut memo) = (Counting(&world.ledger, Cell::new(0)), DeepMemo::default());
    assert!(names.iter().all(|name| trust.is_deep(&path(name), &evidence, &mut memo).unwrap()));
    assert_eq!(evidence.1.take(), 2 * names.len());
}

const PATHS: [&str; 5] = ["p0", "p1", "p2", "p3", "p4"];

proptest! {
    #![proptest_config(seeded(192))]

    #[test]
    fn deep_verdicts_are_the_least_fixed_point(
        votes in vec((0..3usize, 0..5usize, 0..12u8, vec((0..5usize, 0..12u8), 0..3)), 10..40),
    ) {
        let mut world = World::default();
        for (signer, out, result, inputs) in votes {
            let inputs: Vec<_> = inputs.iter().map(|(input, result)| (PATHS[*input], result / 11)).collect();
            world.built(["a", "b", "c"][signer], PATHS[out], result / 11, &inputs);
        }
        let trust = trust(&policy("", "a b c"), &world.ledger);
        // The rule as it is stated, applied until nothing changes.
        let (mut sound, mut own) = (Vec::<Mapping>::new(), Vec::<(&str, Mapping)>::new());
        for name in PATHS.iter().cycle().take(PATHS.len() * 40) {
            let verdict = trust.verdict(&path(name), &world.ledger).unwrap();
            let counts = |(by, vote): &&(&str, Vote)| {
                let holds = |input: &Mapping| sound.contains(input) || own.contains(&(by, input.clone()));
                vote.attestation().inputs.iter().all(holds)
            };
            let counted = Vec::from_iter(verdict.tallies().iter().flat_map(|it| it.votes()).filter(counts));
            let counted = Vec::from_iter(counted.iter().map(|(by, it)| (*by, it.contents().path.clone())));
            let accepted = verdict.accepted().map(|tally| &tally.contents().path);
            let backers = counted.iter().filter(|(_, result)| Some(result) == accepted).map(|(by, _)| *by);
            if verdict.rule().is_met(&backers.collect()) {
                sound.extend(accepted.cloned());
            }
            own.extend(counted);
        }
        let mut memo = DeepMemo::default();
        for out in PATHS.map(path) {
            let expected = sound.iter().any(|mapping| *mapping.path() == out);
            let verdict = trust.deep(&out, &world.ledger).unwrap();
            prop_assert_eq!(verdict.accepted, expected);
            prop_assert_eq!(matches!(verdict.weakest.unwrap().reason, Weakness::Margin(_)), expected);
            prop_assert_eq!(trust.is_deep(&out, &world.ledger, &mut memo).unwrap(), expected);
        }
    }
}
