//! Evaluations: what names a flake, and how votes on an attribute count.

use attest_protocol::{
    flake::{Attribute, Pin, Question, Reference, Selector},
    nix::NarHash,
    record::{Entry, Evaluation, Outcome, Package},
    request::{Job, Request},
    sync::Doubt,
    trust::Status,
};
use proptest::prelude::*;

use crate::fixtures::{World, key, path, policy, refused, retraction, revocation, seeded, trust};

const REV: &str = "1111111111111111111111111111111111111111";
const HASH: &str = "sha256-AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA%3D";

fn pin(reference: &str) -> Option<Pin> {
    Reference::new(&reference.replace("REV", REV).replace("HASH", HASH)).pin().unwrap()
}

fn locked() -> Pin {
    let stated = pin("git+https://example.org/a?rev=REV").unwrap();
    Pin { nar_hash: Some(NarHash([0; 32])), rev_count: Some(7), last_modified: Some(1_700_000_000), ..stated }
}

pub(crate) fn package(name: &str) -> Outcome {
    let (drv, outputs) = (path(&format!("{name}.drv")), [("out".to_owned(), Some(path(name)))].into());
    let (description, output, specified, install, priority) = Default::default();
    let name = name.to_owned();
    Outcome::Package(Box::new(Package {
        drv,
        outputs,
        name,
        description,
        output,
        specified,
        install,
        priority,
    }))
}

pub(crate) fn evaluation(attribute: &str, outcome: Outcome) -> Evaluation {
    let attribute = Attribute(attribute.split_terminator('.').map(str::to_owned).collect());
    Evaluation { flake: locked(), attribute, outcome, nix: "2.8.0".into(), time: 1_700_000_000 }
}

fn says(attribute: &str, outcome: Outcome) -> Entry {
    Entry::Evaluation(evaluation(attribute, outcome))
}

fn set(names: &str) -> Outcome {
    Outcome::Other(names.split_whitespace().map(str::to_owned).collect())
}

pub(crate) fn question(typed: &str) -> Question {
    Question { flake: locked(), selector: Selector::parse(typed).unwrap(), system: "s".into() }
}

fn ask(world: &World, policy: &str, typed: &str) -> Vec<(Status, Option<Outcome>)> {
    let answers = trust(policy, &world.ledger).answers(&question(typed), &world.ledger).unwrap();
    answers.into_iter().map(|answer| (answer.status, answer.outcome)).collect()
}

#[test]
fn a_pin_names_contents_and_not_a_place() {
    for same in [
        "git+file:///b?ref=main&rev=REV",
        "git+ssh://git@host/c?narHash=HASH",
        "git://h/d?rev=REV&revCount=7",
    ] {
        assert!(pin(same).unwrap().covers(&locked()), "{same}");
    }
    let settings = ["dir=sub", "submodules=1", "revCount=8", "lastModified=1"];
    let others = settings.map(|setting| format!("git://h/a?rev=REV&{setting}"));
    for other in others.iter().map(String::as_str).chain(["github:o/a/REV", "path:/a?narHash=HASH"]) {
        assert!(!pin(other).unwrap().covers(&locked()), "{other}");
    }
    for unpinned in [
        "nixpkgs",
        ".",
        "github:o/a/main",
        "git://h/a?ref=main",
        "path:/a?rev=REV",
        "https://h/a.tar?rev=REV",
    ] {
        assert_eq!(pin(unpinned), None, "{unpinned}");
    }
}

#[test]
fn a_revision_that_nothing_proves_stands_for_no_other_source() {
    assert_eq!(pin("github:O/A/REV"), pin("github:o/a?rev=REV"));
    assert!(!pin("github:o/a/REV").unwrap().covers(&pin("github:o/a/REV?host=example.org").unwrap()));
    assert!(!pin("path:/a?narHash=HASH").unwrap().covers(&pin("path:/a?narHash=HASH&rev=REV").unwrap()));
    let assuming = Reference::new(&format!("github:o/a/{REV}?narHash={HASH}&dir=d&lastModified=1"));
    assert_eq!(assuming.unassuming().to_string(), format!("github:o/a/{REV}?dir=d"));
}

#[test]
fn only_network_references_are_remote() {
    for remote in ["github:o/a", "git+https://h/a", "git://h/a", "tarball+http://h/a", "hg+ssh://h/a"] {
        assert!(Reference::new(remote).is_remote(), "{remote}");
    }
    for local in
        ["path:/a", "git+file:///a", "file:///a.tar", "tarball+file:///a", "git:/a", "/a", ".", "nixpkgs"]
    {
        assert!(!Reference::new(local).is_remote(), "{local}");
    }
}

#[test]
fn an_attribute_is_looked_for_where_nix_looks() {
    let places = |typed| {
        Vec::from_iter(Selector::parse(typed).unwrap().candidates("s").iter().map(ToString::to_string))
            .join(" ")
    };
    assert_eq!(places("a.\"b.c\"^out"), r#"packages.s.a."b.c" legacyPackages.s.a."b.c" a."b.c""#);
    assert_eq!(places(""), "packages.s.default defaultPackage.s");
    assert_eq!(places("*"), "packages.s legacyPackages.s");
    assert_eq!(places(".checks.s.*"), "checks.s");
    refused(Selector::parse(&["a"; 20].join(".")), "too long");
}

#[test]
fn a_later_place_answers_only_once_the_earlier_ones_are_known_to_be_missing() {
    let (mut world, policy) = (World::default(), policy("", "a b"));
    world.state("a b", says("legacyPackages.s.p", package("p")));
    assert_eq!(ask(&world, &policy, "p"), [(Status::Unknown, None)]);
    world.state("a", says("packages.s.p", Outcome::Missing));
    assert_eq!(ask(&world, &policy, "p"), [(Status::Pending, None)]);
    world.state("a b", says("", set("legacyPackages")));
    assert_eq!(ask(&world, &policy, "p"), [(Status::Accepted, Some(package("p")))]);
    world.state("a b", says("legacyPackages.s", set("p q")));
    assert_eq!(ask(&world, &policy, "r"), [(Status::Accepted, Some(Outcome::Missing))]);
    assert_eq!(ask(&world, &policy, "*"), [(Status::Accepted, Some(package("p"))), (Status::Unknown, None)]);
}

#[test]
fn a_voter_cannot_choose_its_rule_by_the_name_that_it_claims() {
    let policy = policy("", "a b") + "[[package]]\nname = 'firefox'\nquorum = 1\nmembers = ['a']\n";
    let mut world = World::default();
    for attribute in ["packages.s.firefox", "packages.s.sudo"] {
        world.state("a", says(attribute, package("firefox")));
    }
    assert_eq!(ask(&world, &policy, "firefox")[0].0, Status::Accepted);
    assert_eq!(ask(&world, &policy, "sudo")[0].0, Status::Pending);
}

#[test]
fn what_is_not_locked_or_not_canonical_is_neither_an_entry_nor_a_request() {
    let dirty = Evaluation { flake: Pin { rev: None, ..locked() }, ..evaluation("p", Outcome::Missing) };
    refused(Entry::Evaluation(dirty).to_bytes(), "not locked");
    refused(says("p", set("b a")).to_bytes(), "not sorted");
    let request = |url: String| {
        let job = Job { url, question: question("p"), closure: false };
        Request { flakes: vec![job.clone()], ..Request::new(vec![job.ticket().unwrap()], vec![], 2, 0) }
            .check(1)
    };
    request(format!("git://h/a?rev={REV}")).unwrap();
    refused(request("git://h/a".into()), "not pinned");
    refused(request(format!("git://h/a?rev={REV}&dir=a&dir=b")), "repeats");
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn evaluations_get_the_verdict_that_builds_get_from_the_same_votes(
        steps in prop::collection::vec((0..5usize, 0..6u8), 0..12),
        settings in prop::sample::select(vec!["quorum = 1", "quorum = 2", "quorum = 3", "max_dissent = 0"]),
        doubts in prop::collection::btree_map(prop::sample::select(vec!["a", "b"]), prop::sample::select(vec![Doubt::Behind, Doubt::Lost]), 0..3),
    ) {
        let (mut builds, mut evaluations) = (World::default(), World::default());
        for (signer, step) in steps {
            let signer = ["a", "b", "c", "d", "stranger"][signer];
            if step < 4 {
                builds.vote(signer, "p", step / 3);
                evaluations.state(signer, says("packages.s.p", package(&format!("p{}", step / 3))));
            } else {
                let entry = if step == 4 { retraction(0) } else { revocation(1) };
                builds.state(signer, entry.clone());
                evaluations.state(signer, entry);
            }
        }
        let policy = policy(settings, "a b c d");
        prop_assert_eq!(ask(&evaluations, &policy, "p")[0].0, builds.status(&policy, "p"));
        let doubts = doubts.into_iter().map(|(name, doubt)| (key(name).id(), doubt)).collect();
        let mut trust = trust(&policy, &builds.ledger);
        trust.set_aside(&doubts);
        let attribute = evaluation("packages.s.p", package("p")).attribute;
        let evaluated = trust.evaluation(&locked(), &attribute, &evaluations.ledger).unwrap().status;
        prop_assert_eq!(evaluated, trust.verdict(&path("p"), &builds.ledger).unwrap().status());
    }
}
