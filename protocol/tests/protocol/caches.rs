//! Binary caches as voters, and unconfirmed paths.

use attest_protocol::{
    nix::{ContentAddress, NarHash, NarInfo, PathInfo, StorePath},
    record::{Entry, Mapping},
    trust::{
        CacheSignature,
        Confirmation::{self, Contradicted, Differing, Reproduced, Unconfirmed, Unreproducible},
        Evidence, Offer, Policy, Proof, SignatureError,
        Status::{self, Accepted, Disputed, Pending, Unknown},
        Weakness,
    },
};

use crate::fixtures::{
    World, attestation, cache, contents, key, mapping, path, policy, refused, retraction, signature, trust,
};

const SERVE: &str = "unconfirmed = 'serve'";

fn with_cache(settings: &str) -> String {
    policy(settings, "a b c") + &cache("public", "")
}

/// The status of `p`, what builds say of the cache's bytes, and which result is served.
fn outcome(world: &World, policy: &str) -> (Status, Option<Confirmation>, Option<u8>) {
    let trust = trust(policy, &world.ledger);
    let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
    let result =
        |offer: Offer| (0..9).find(|it| contents(mapping("p", *it)).has_bytes(offer.info())).unwrap();
    (verdict.status(), verdict.confirmation(), verdict.offer().map(result))
}

#[test]
fn a_cache_and_one_builder_are_a_quorum_that_gives_no_cas() {
    let (policy, mut world) = (with_cache(""), World::default());
    assert_eq!(outcome(world.sign("public", "p", 0), &policy), (Pending, Some(Unconfirmed), None));
    assert_eq!(outcome(world.vote("a", "p", 0), &policy), (Accepted, Some(Reproduced), Some(0)));
    let trust = trust(&policy, &world.ledger);
    assert!(trust.accepted(path("p").digest(), &world.ledger).unwrap().is_none());
    assert_eq!(trust.verdict(&path("p"), &world.ledger).unwrap().tallies()[0].votes().len(), 1);
}

#[test]
fn a_signature_counts_for_nothing_under_a_policy_that_does_not_name_its_key() {
    let mut world = World::default();
    world.sign("stranger", "p", 0);
    for policy in [policy(SERVE, "a"), with_cache(SERVE)] {
        assert_eq!(outcome(&world, &policy), (Unknown, None, None));
    }
}

#[test]
fn one_party_has_one_vote_however_many_caches_it_has() {
    let mut world = World::default();
    world.sign("public second a n-attest-cache", "p", 0);
    let status =
        |world: &World, caches: &[String]| world.status(&(policy("", "a b") + &caches.concat()), "p");
    assert_eq!(status(&world, &[cache("public", ""), cache("second", "")]), Pending);
    assert_eq!(status(&world, &[cache("public", ""), cache("second", "operator = 'other'")]), Accepted);
    world.vote("a", "p", 0);
    assert_eq!(status(&world, &[cache("public", "operator = 'a'")]), Pending);
    assert_eq!(status(&world, &[cache("a", "")]), Pending, "a signer's key is that signer");
    assert_eq!(status(&world, &[cache("n-attest-cache", "")]), Pending, "a node only repeats others");

    let mut barred = Policy::parse(&with_cache(SERVE)).unwrap();
    barred.bar_cache(key("public").id());
    let trust = attest_protocol::trust::Trust::new(barred, &world.ledger).unwrap();
    let verdict = trust.verdict(&path("p"), &world.ledger).unwrap();
    assert!(verdict.status() == Pending && verdict.offer().is_none());
}

#[test]
fn under_serve_a_path_is_withheld_only_when_two_builds_agree_against_the_cache() {
    let cases: [(&[(&str, u8)], _); 8] = [
        (&[], (Pending, Unconfirmed, Some(0))),
        (&[("a", 0)], (Pending, Reproduced, Some(0))),
        (&[("a", 1)], (Disputed, Differing, Some(0))),
        (&[("a", 1), ("a", 2), ("b", 3)], (Disputed, Unreproducible, Some(0))),
        (&[("a b", 1)], (Disputed, Contradicted, None)),
        (&[("a a", 1)], (Disputed, Contradicted, None)),
        (&[("a a", 1), ("b", 0)], (Disputed, Reproduced, Some(0))),
        (&[("x y", 1)], (Pending, Unconfirmed, Some(0))),
    ];
    for (votes, (status, confirmation, served)) in cases {
        let mut world = World::default();
        votes.iter().fold(world.sign("public", "p", 0), |world, (by, result)| world.vote(by, "p", *result));
        let serving = with_cache(&format!("quorum = 3\n{SERVE}"));
        assert_eq!(outcome(&world, &serving), (status, Some(confirmation), served), "{votes:?}");
        assert_eq!(outcome(&world, &with_cache("quorum = 3")), (status, Some(confirmation), None));
    }
}

#[test]
fn a_retraction_lifts_a_contradiction() {
    let mut world = World::default();
    world.sign("public", "p", 0).vote("a a", "p", 1).state("a", retraction(0));
    assert_eq!(outcome(&world, &with_cache(SERVE)), (Disputed, Some(Differing), Some(0)));
}

#[test]
fn serve_overrides_no_rival_quorum_no_limit_of_dissent_and_no_deep_policy() {
    let mut world = World::default();
    world.sign("public", "p", 0);
    assert_eq!(outcome(&world, &with_cache(&format!("deep = true\n{SERVE}"))).2, None);
    world.vote("a", "p", 1);
    assert_eq!(outcome(&world, &with_cache(&format!("max_dissent = 0\n{SERVE}"))).2, None);
    assert_eq!(outcome(&world, &with_cache(&format!("max_dissent = 1\n{SERVE}"))).2, Some(0));
    assert_eq!(outcome(world.vote("b", "p", 1), &with_cache(SERVE)), (Accepted, Some(Contradicted), Some(1)));
    assert_eq!(outcome(world.vote("c", "p", 0), &with_cache(SERVE)), (Disputed, Some(Reproduced), None));
}

#[test]
fn contradicted_bytes_are_withheld_even_on_a_quorum_of_caches() {
    let mut world = World::default();
    world.sign("public second", "p", 0).vote("a a", "p", 1);
    let policy = with_cache(SERVE) + &cache("second", "operator = 'other'");
    assert_eq!(outcome(&world, &policy), (Accepted, Some(Contradicted), None));
}

#[test]
fn where_caches_differ_the_first_in_priority_is_the_cache() {
    let mut world = World::default();
    world.sign("public", "p", 0).sign("second", "p", 1);
    for (priority, served) in [(39, 1), (40, 0), (41, 0)] {
        let caches = cache("public", "priority = 40") + &cache("second", &format!("priority = {priority}"));
        assert_eq!(outcome(&world, &(policy(SERVE, "a") + &caches)).2, Some(served));
    }
}

#[test]
fn a_cache_without_a_seat_has_no_vote_and_is_still_served_on() {
    let mut world = World::default();
    world.sign("public", "p", 0).vote("a", "p", 0);
    let policy = with_cache(&format!("members = ['a', 'b']\n{SERVE}"));
    assert_eq!(outcome(&world, &policy), (Pending, Some(Reproduced), Some(0)));
}

#[test]
fn a_signature_never_counts_deeply() {
    let mut world = World::default();
    let trust = trust(&with_cache(""), &world.sign("public", "p", 0).vote("a", "p", 0).ledger);
    let verdict = trust.deep(&path("p"), &world.ledger).unwrap();
    assert_eq!((verdict.accepted, verdict.weakest.unwrap().reason), (false, Weakness::TooFewBuilds));
    assert!(trust.deep(&path("p"), &world.vote("b", "p", 0).ledger).unwrap().accepted);
}

#[test]
fn a_package_rule_cannot_capture_the_hash_part_of_a_path_in_the_cache() {
    let digest = path("p").digest();
    let squatter = Mapping::new(StorePath::new(digest, "firefox").unwrap(), digest);
    let mut world = World::default();
    world.sign("public", "p", 0).state("a", Entry::Attestation(attestation(squatter, vec![])));
    let rule = format!("{SERVE}\n[[package]]\nname = 'firefox'\nquorum = 1\nmembers = ['a']");
    let trust = trust(&with_cache(&rule), &world.ledger);
    let verdict = trust.verdict_by_hash(digest, world.ledger.votes(digest).unwrap(), &world.ledger).unwrap();
    assert_eq!(verdict.unwrap().offer().unwrap().info().path, path("p"));
}

#[test]
fn a_signature_covers_the_path_hash_size_and_references_and_no_address() {
    let info = contents(mapping("p", 0)).info();
    let signed = NarInfo::signed(&info, None, "nar", &key("public")).unwrap().signatures();
    let find = |info: &PathInfo, name| CacheSignature::find(info, None, &signed, &key(name).public());
    assert_eq!(find(&info, "other"), Err(SignatureError::Missing));
    for changed in [
        PathInfo { path: path("q"), ..info.clone() },
        PathInfo { nar_hash: NarHash([0; 32]), ..info.clone() },
        PathInfo { nar_size: 8, ..info.clone() },
        PathInfo { references: vec![path("q")], ..info.clone() },
    ] {
        assert_eq!(find(&changed, "public"), Err(SignatureError::Bad));
    }
    let [_, address] = ContentAddress::of_file(&b"made up"[..]).unwrap();
    assert_eq!(*find(&PathInfo { ca: Some(address), ..info.clone() }, "public").unwrap().info(), info);
}

#[test]
fn a_proof_carries_signatures_and_is_refused_with_a_false_one() {
    let info = contents(mapping("p", 0)).info();
    let proof = Proof::new(vec![path("p")], vec![], vec![]).with_signatures(vec![signature("public", &info)]);
    let mut file = proof.to_bytes().unwrap();
    let world = World { ledger: Proof::parse(&file).unwrap().verify().unwrap(), ..World::default() };
    assert_eq!(world.status(&with_cache("quorum = 1"), "p"), Accepted);
    assert_eq!(world.status(&policy("quorum = 1", "a"), "p"), Unknown);

    let at = file.windows(32).position(|bytes| bytes == info.nar_hash.0).unwrap();
    file[at] ^= 1;
    refused(Proof::parse(&file).unwrap().verify(), "signature on");
}

#[test]
fn a_wrong_cache_in_a_policy_is_refused_with_its_reason() {
    let right = cache("public", "");
    for (text, words) in [
        (right.replace("https://", ""), "looks like https://"),
        (right.replace("https://", "file:///"), "looks like https://"),
        (right.replace("public.example.org", ""), "looks like https://"),
        (right.replace("url", "uri"), "uri"),
        (right.replace("public:", "public"), "line 3"),
        (cache("public", "operator = ''"), "a name is"),
        (right.clone() + &cache("public", "operator = 'x'"), "already votes for `caches`"),
        (policy("", "a") + &cache("a", "operator = 'x'"), "already votes for `a`"),
        ("unconfirmed = 'yes'".into(), "serve"),
    ] {
        refused(Policy::parse(&text), words);
    }
    let policy = Policy::parse(&right.replace(".org", ".org/?priority=7")).unwrap();
    let [only] = policy.caches() else { panic!("{policy:?}") };
    assert_eq!((&*only.url, &*only.operator, only.priority), ("https://public.example.org", "caches", 7));
    assert!(!policy.serves_unconfirmed());
}
