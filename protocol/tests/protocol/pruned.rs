//! Pruned votes support nothing and oppose what they did, and a pruned log still shows forks.

use std::{collections::BTreeSet, ops::Range};

use attest_protocol::{
    KeyId, ReadError,
    log::{Admission, Hash, Head, Log},
    nix::{Digest, PathInfo, StorePath},
    record::{Contents, Mapping},
    sync::{Doubt, Extent},
    trust::{
        CacheSignature, Confirmation, Evidence, Ledger, MemoryLog, PrunedVote, Standing, Status, Trust, Vote,
    },
};
use proptest::{collection::vec, prelude::*};

use crate::fixtures::{
    World, cache, contents, key, log_of, mapping, path, policy, retraction, seeded, signature, trust,
};

const SIGNERS: [&str; 5] = ["a", "b", "c", "d", "e"];

/// A ledger, less the votes that `gone` picks.
struct Pruned<'a, F>(&'a Ledger, F);

impl<F: Fn(&Vote) -> bool> Evidence for Pruned<'_, F> {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        Ok(self.0.votes(out)?.into_iter().filter(|vote| !self.1(vote)).collect())
    }

    fn pruned(&self, out: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        Ok(self.0.votes(out)?.iter().filter(|vote| self.1(vote)).map(PrunedVote::from).collect())
    }

    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError> {
        self.0.retraction(signer, position)
    }

    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError> {
        self.0.standing(signer)
    }

    fn signatures(&self, out: Digest) -> Result<Vec<CacheSignature>, ReadError> {
        self.0.signatures(out)
    }
}

/// A result under the hash part of `p`: by its name, its bytes and its `$cas`.
fn result(name: &str, bytes: u8, cas: u8) -> Contents {
    let out = StorePath::new(path("p").digest(), name).unwrap();
    Contents { path: Mapping::new(out, mapping(name, cas).cas_digest()), ..contents(mapping(name, bytes)) }
}

/// The accepted bytes, the accepted `$cas` and the served bytes, by each name and by the hash part.
fn granted(trust: &Trust, evidence: &impl Evidence) -> Vec<Option<PathInfo>> {
    let digest = path("p").digest();
    let by_name = ["p", "own"].map(|name| Some(trust.verdict(result(name, 0, 0).out(), evidence).unwrap()));
    let by_hash = trust.verdict_by_hash(digest, evidence.votes(digest).unwrap(), evidence).unwrap();
    let each = by_name.into_iter().chain([by_hash]).flat_map(|verdict| {
        let verdict = verdict.as_ref();
        [
            verdict.and_then(|it| Some(it.accepted_bytes()?.info().clone())),
            verdict.and_then(|it| Some(it.accepted()?.contents().cas_info())),
            verdict.and_then(|it| Some(it.offer()?.info().clone())),
        ]
    });
    each.collect()
}

proptest! {
    #![proptest_config(seeded(2000))]

    /// Each vote is of a signer, a name, bytes and a `$cas`, and may be retracted or pruned. The caches sign
    /// afterwards, and the policy is chosen afterwards too.
    #[test]
    fn pruning_never_gets_a_path_accepted_or_served(
        votes in vec((0..5usize, 0..5u8, 0..3u8, 0..2u8, 0..8u8, any::<bool>()), 1..10),
        signed in [proptest::option::of((0..5u8, 0..3u8)), proptest::option::of((0..5u8, 0..3u8))],
        (quorum, dissent, serves) in (1..4u32, proptest::option::of(0..2u32), any::<bool>()),
        doubt in proptest::option::weighted(0.3, (0..5usize, any::<bool>())),
    ) {
        let (mut world, mut gone) = (World::default(), BTreeSet::new());
        let name = |number| if number == 0 { "own" } else { "p" };
        for (signer, named, bytes, cas, fate, is_pruned) in votes {
            let signer = SIGNERS[signer];
            let position = world.entries.get(signer).map_or(0, Vec::len) as u64;
            world.gave(signer, result(name(named), bytes / 2, cas));
            gone.extend(is_pruned.then_some((key(signer).id(), position)));
            if fate == 0 {
                world.state(signer, retraction(position));
            }
        }
        for (cache, (named, bytes)) in ["first", "second"].into_iter().zip(signed).filter_map(|(a, b)| Some((a, b?))) {
            world.ledger.add_signature(signature(cache, &result(name(named), bytes, 0).info()));
        }
        let mut settings = format!("quorum = {quorum}\n");
        settings.extend(dissent.map(|most| format!("max_dissent = {most}\n")));
        settings.extend(serves.then_some("unconfirmed = 'serve'\n"));
        let text = policy(&settings, "a b c d e") + &cache("first", "") + &cache("second", "operator = 'other'");
        let mut trust = trust(&(text + "[[package]]\nname = 'own'\nquorum = 1\nmembers = ['a']\n"), &world.ledger);
        let doubt = doubt.map(|(signer, lost)| (key(SIGNERS[signer]).id(), if lost { Doubt::Lost } else { Doubt::Behind }));
        trust.set_aside(&doubt.into_iter().collect());

        let pruned = Pruned(&world.ledger, |vote: &Vote| gone.contains(&(vote.signer(), vote.position())));
        for (index, (after, before)) in granted(&trust, &pruned).into_iter().zip(granted(&trust, &world.ledger)).enumerate() {
            prop_assert!(after.is_none() || after == before, "{index}: {after:?} in place of {before:?}");
        }
    }
}

#[test]
fn a_cache_that_is_first_asked_later_meets_the_builds_that_were_pruned() {
    let text = policy("unconfirmed = 'serve'", "a b c") + &cache("public", "");
    let outcome = |builders: &str, signed| {
        let mut world = World::default();
        world.vote(builders, "p", 0);
        let (trust, out) = (trust(&text, &world.ledger), path("p"));
        assert_eq!(
            trust.verdict(&out, &Pruned(&world.ledger, |_: &Vote| true)).unwrap().status(),
            Status::Unknown
        );
        world.sign("public", "p", signed);
        let verdict = trust.verdict(&out, &Pruned(&world.ledger, |_: &Vote| true)).unwrap();
        (verdict.status(), verdict.confirmation().unwrap(), verdict.offer().is_some())
    };
    assert_eq!(outcome("a b", 0), (Status::Pending, Confirmation::Reproduced, true));
    assert_eq!(outcome("a", 1), (Status::Disputed, Confirmation::Differing, true));
    assert_eq!(outcome("a b", 1), (Status::Disputed, Confirmation::Contradicted, false));
}

/// A log that has only its stored nodes left before position 48.
struct Thinned(MemoryLog);

impl Log for Thinned {
    fn head(&self) -> Option<&Head> {
        self.0.head()
    }

    fn entries(&self, range: Range<u64>, bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        if range.start < 48 { Ok(Vec::new()) } else { self.0.entries(range, bytes) }
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        self.0.node(level, index)
    }

    fn lacks_leaves(&self, position: u64) -> Result<bool, ReadError> {
        Ok(position < 48)
    }
}

#[test]
fn a_log_without_leaves_shows_a_fork_that_passes_a_stored_node_and_blames_no_true_page() {
    let entries = Vec::from_iter((0..70).map(|number| vec![number]));
    let held = Thinned(log_of("a", &entries));
    for (size, changed) in (1..=70).flat_map(|size| [0, 17, 40, 70].map(|changed| (size, changed))) {
        let mut theirs = entries[..size].to_vec();
        theirs.iter_mut().skip(changed).take(1).for_each(|entry| entry.push(0));
        let theirs = log_of("a", &theirs);
        let shows = changed < if size < 48 { size / 16 * 16 } else { size };
        let page = theirs.page(size as u64, 0).unwrap().unwrap().verify().unwrap();
        let mut extent = Extent::default();
        extent.update(&held, Some(page.checkpoint())).unwrap();
        assert!(changed < size || !extent.is_forked());
        assert_eq!(matches!(held.admit(page).unwrap(), Admission::Forks(_)), shows, "{size}, {changed}");
        // A page that ends at the changed entry shows it too, if its checkpoint reaches the next node.
        if let Some(page) = theirs.page(changed as u64, 1).unwrap().filter(|_| shows) {
            assert!(
                matches!(held.admit(page.verify().unwrap()).unwrap(), Admission::Forks(_)),
                "{size}, {changed}"
            );
        }
    }
}
