//! Where a difference between results begins.
//!
//! Each vote records the `$cas` of its inputs. If two differing votes had equal inputs, the output
//! differs in itself. Otherwise the search goes on in each input that differed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    limits::DEEP_PATHS,
    nix::{PathInfo, StorePath},
    record::{Contents, Mapping},
    trust::{Confirmation, Evidence, Status, Trust, Vote},
};
use serde::{Deserialize, Serialize};

use super::{
    Reporter,
    floating::{used, votes_if_floating},
    output::Subject,
};
use crate::{
    contents::{Describer, InDatabase},
    db::Db,
};

/// Why two results of one output differ.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Difference {
    /// The output.
    pub out: StorePath,
    /// Its two leading results.
    pub versions: [Version; 2],
    /// Whether the difference is its own.
    pub cause: Cause,
    /// Where it begins: the output itself, or dependencies.
    pub roots: Vec<Root>,
    /// Whether its bytes are the same in all builds and accepted, as are the paths where this begins.
    #[serde(default)]
    pub settled: bool,
}

/// A build that gave other bytes than a cache signed.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheDifference {
    /// The result with the most builds among those that differ.
    pub built: Version,
    /// The cache's URL.
    pub cache: String,
    /// What the cache signed.
    pub signed: PathInfo,
    /// What the counted builds together say of the first cache's bytes.
    pub confirmation: Option<Confirmation>,
}

/// Whether a difference begins in an output.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cause {
    /// Its builders had equal inputs.
    Own,
    /// Its bytes are equal, and something that it refers to differs.
    References,
    /// Its bytes differ, and so did its builders' inputs.
    Inputs,
    /// Builders agree, and this machine's copy differs from theirs.
    Local,
    /// Its bytes and all that it refers to are equal, so a vote is wrong about its `$cas`.
    Address,
}

/// A path in which a difference begins, as far as votes show.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Root {
    /// The path.
    pub path: StorePath,
    /// Its two versions, if both are attested.
    pub versions: Option<[Version; 2]>,
}

/// One result of an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// Its `$cas`.
    pub cas: StorePath,
    /// Its hash, size and references.
    pub info: PathInfo,
    /// The names of those who got it.
    pub builders: Vec<String>,
    /// Their keys.
    pub signers: Vec<KeyId>,
}

impl Reporter {
    /// The differences among the targets' outputs. An output with one result has none.
    pub(crate) fn differences(&self, targets: &[StorePath]) -> Result<Vec<Difference>> {
        // Each output's difference among the votes, and the result that the copy here is to be compared with.
        let mut found = Vec::new();
        for subject in self.subjects(targets)? {
            let results = self.logs.read(|trust, db| match &subject.out {
                Some(out) => results(trust, db, out),
                None => floating_results(trust, db, &subject),
            })?;
            let voted = match &results[..] {
                [a, b, ..] => Some(self.logs.read(|trust, db| trace(trust, db, [a, b], DEEP_PATHS))?),
                _ => None,
            };
            let agreed = results.into_iter().next().filter(|_| voted.as_ref().is_none_or(|it| it.settled));
            found.push((voted, agreed.map(|it| it.version)));
        }
        let outs = found.iter().filter_map(|(_, agreed)| Some(agreed.as_ref()?.info.path.clone()));
        let memory = InDatabase(self.logs.db(), &self.metrics);
        let mut describer = Describer::new(&self.nix, &memory);
        for info in self.nix.closure(&self.nix.present(outs.collect())?)? {
            describer.add(&info)?;
        }
        let local = |agreed: Version| {
            let here = &describer.get(&agreed.info.path).ok()?.contents;
            local_difference(agreed, here)
        };
        Ok(found.into_iter().filter_map(|(voted, agreed)| agreed.and_then(local).or(voted)).collect())
    }

    /// For each of the targets' outputs, the first cache whose bytes some build did not give.
    pub(crate) fn cache_differences(&self, targets: &[StorePath]) -> Result<Vec<CacheDifference>> {
        let (subjects, mut differences) = (self.subjects(targets)?, Vec::new());
        self.consult(&subjects)?;
        for out in subjects.iter().filter_map(|subject| subject.out.as_ref()) {
            self.logs.read(|trust, db| {
                let (verdict, mut built) = (trust.verdict(out, db)?, results(trust, db, out)?);
                built.sort_by_key(|result| std::cmp::Reverse(result.votes.len()));
                differences.extend(verdict.signatures().iter().find_map(|(cache, signature)| {
                    let other = built.iter().find(|result| !result.contents().has_bytes(signature.info()))?;
                    Some(CacheDifference {
                        built: other.version.clone(),
                        cache: cache.url.clone(),
                        signed: signature.info().clone(),
                        confirmation: verdict.confirmation(),
                    })
                }));
                anyhow::Ok(())
            })?;
        }
        Ok(differences)
    }

    /// The difference among the votes on an output, followed through at most so many paths.
    pub(crate) fn voted_difference(&self, out: &StorePath, paths: usize) -> Result<Option<Difference>> {
        self.logs.read(|trust, db| match &results(trust, db, out)?[..] {
            [a, b, ..] => trace(trust, db, [a, b], paths).map(Some),
            _ => Ok(None),
        })
    }
}

fn local_difference(agreed: Version, here: &Contents) -> Option<Difference> {
    (here.nar_hash != agreed.info.nar_hash).then(|| {
        let (out, builders) = (here.out().clone(), vec!["this machine".into()]);
        let versions =
            [agreed, Version { cas: here.path.cas(), info: here.info(), builders, signers: Vec::new() }];
        let roots = vec![Root { path: out.clone(), versions: Some(versions.clone()) }];
        Difference { out, versions, cause: Cause::Local, roots, settled: false }
    })
}

/// The votes for one result. There is at least one.
struct Votes {
    version: Version,
    votes: Vec<Vote>,
}

impl Votes {
    fn contents(&self) -> &Contents {
        self.votes[0].contents()
    }
}

/// The results of an output among followed signers, those that count first. The second is one with
/// other bytes than the first, if there is such a one, since that is the worse difference.
fn results(trust: &Trust, db: &Db, out: &StorePath) -> Result<Vec<Votes>> {
    let verdict = trust.verdict(out, db)?;
    let counted = verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| vote);
    let mut results = group(trust, db, counted.chain(verdict.uncounted().iter().map(|(_, vote)| vote)))?;
    let differs = |other: &Votes| !other.version.info.same_bytes(&results[0].version.info);
    // A vote that does not count must not hide a difference among those that do.
    let among = if verdict.tallies().len() > 1 { verdict.tallies().len() } else { results.len() };
    if let Some(index) = results.iter().take(among).position(differs) {
        results[1..=index].rotate_right(1);
    }
    Ok(results)
}

/// The same of a floating output. Paths that share a `$cas` differ only by the version of Nix.
fn floating_results(trust: &Trust, db: &Db, subject: &Subject) -> Result<Vec<Votes>> {
    let (votes, mut seen) = (votes_if_floating(db, subject)?, BTreeSet::new());
    let mut results = group(trust, db, votes.iter())?;
    results.sort_by_key(|result| std::cmp::Reverse(result.version.signers.len()));
    results.retain(|result| seen.insert(result.version.cas.clone()));
    Ok(results)
}

fn group<'a>(trust: &Trust, db: &Db, votes: impl Iterator<Item = &'a Vote>) -> Result<Vec<Votes>> {
    let mut results: Vec<Votes> = Vec::new();
    for vote in votes {
        let Some(key) = trust.named(vote.signer()) else { continue };
        if db.retraction(vote.signer(), vote.position())?.is_some() {
            continue;
        }
        let contents = vote.contents();
        let index = results.iter().position(|result| result.contents() == contents).unwrap_or_else(|| {
            let version = Version {
                cas: contents.path.cas(),
                info: contents.info(),
                builders: Vec::new(),
                signers: Vec::new(),
            };
            results.push(Votes { version, votes: Vec::new() });
            results.len() - 1
        });
        let result = &mut results[index];
        result.votes.push(vote.clone());
        if !result.version.signers.contains(&vote.signer()) {
            result.version.signers.push(vote.signer());
            let operator = trust.signer(key.id()).and_then(|signer| signer.operator.as_deref());
            result.version.builders.push(operator.unwrap_or(key.name()).to_owned());
        }
    }
    Ok(results)
}

fn trace(trust: &Trust, db: &Db, pair: [&Votes; 2], paths: usize) -> Result<Difference> {
    let (out, versions) = (pair[0].contents().out().clone(), pair.map(|side| side.version.clone()));
    let (cause, below) = cause(pair);
    let mut roots = Vec::from_iter(
        (cause == Cause::Own).then(|| Root { path: out.clone(), versions: Some(versions.clone()) }),
    );
    let (mut next, mut seen) = (VecDeque::from(below), BTreeSet::from([out.clone()]));
    while let Some(sides) = next.pop_front().filter(|_| seen.len() < paths) {
        let path = sides[0].path().clone();
        if !seen.insert(path.clone()) {
            continue;
        }
        let mut results = results(trust, db, &path)?;
        if *sides[1].path() != path {
            results.extend(self::results(trust, db, sides[1].path())?);
        }
        match sides.map(|side| results.iter().find(|result| result.contents().path == side)) {
            [Some(a), Some(b)] => match self::cause([a, b]) {
                (Cause::Own | Cause::Address, _) => {
                    roots.push(Root { path, versions: Some([a.version.clone(), b.version.clone()]) })
                }
                (_, below) => next.extend(below),
            },
            _ => roots.push(Root { path, versions: None }),
        }
    }
    let mut settled = cause == Cause::References;
    for path in roots.iter().map(|root| &root.path).chain([&out]) {
        settled &= trust.verdict(path, db)?.status() == Status::Accepted;
    }
    Ok(Difference { out, versions, cause, roots, settled })
}

/// Why two results differ, with the dependencies that differed, each in both forms.
fn cause([a, b]: [&Votes; 2]) -> (Cause, Vec<[Mapping; 2]>) {
    if a.contents().nar_hash == b.contents().nar_hash {
        let below = differing(a.contents().dependencies(), b.contents().dependencies());
        let own = if a.version.info.same_bytes(&b.version.info) { Cause::Address } else { Cause::Own };
        return (if below.is_empty() { own } else { Cause::References }, below);
    }
    // One pair of builds with equal inputs is enough to show that the output differs in itself.
    let pairs = a.votes.iter().take(16).flat_map(|x| b.votes.iter().take(16).map(move |y| (x, y)));
    let each = pairs.map(|(x, y)| differing(used(x), used(y)));
    let below = each.min_by_key(Vec::len).unwrap_or_default();
    (if below.is_empty() { Cause::Own } else { Cause::Inputs }, below)
}

/// Pairs by path, or else by name, since a floating output's path differs with its contents.
fn differing<'a>(
    a: impl Iterator<Item = &'a Mapping>,
    b: impl Iterator<Item = &'a Mapping>,
) -> Vec<[Mapping; 2]> {
    let mut first: BTreeMap<_, _> = a.map(|mapping| (mapping.path(), mapping)).collect();
    let by_path: Vec<_> = b.map(|second| (first.remove(second.path()), second)).collect();
    let by_name: BTreeMap<_, _> = first.into_iter().map(|(path, mapping)| (path.name(), mapping)).collect();
    let pair = |(first, second): (Option<&Mapping>, &Mapping)| {
        let first = first.or_else(|| by_name.get(second.path().name()).copied())?;
        (first.cas() != second.cas()).then(|| [first.clone(), second.clone()])
    };
    by_path.into_iter().filter_map(pair).collect()
}
