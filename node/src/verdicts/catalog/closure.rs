//! How much of a closure may be served. All of it blocks.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    log::Hash,
    nix::{PathInfo, StorePath},
};
use serde::{Deserialize, Serialize};

use super::{Backing, Catalog, wanted::Wanted};
use crate::base::limits;

/// An accepted output, as an intensional build needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Accepted {
    pub cas: StorePath,
    pub blanked: Hash,
    /// The `$cas` of every input that any of its builders used.
    pub inputs: BTreeSet<StorePath>,
}

/// As much of a closure as the node serves.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offered {
    pub served: Vec<PathInfo>,
    pub refused: Vec<StorePath>,
}

impl Catalog {
    /// An output's `$cas` as far as one is known, and whether one is still to be computed.
    pub(crate) fn known_cas(&self, out: &StorePath) -> Result<(Option<StorePath>, bool)> {
        self.voters.consult(std::slice::from_ref(out))?;
        let is_accepted = self.servable_path(out)?.is_some_and(|it| it.backing() == Backing::Quorum);
        let cas = self.contents(out)?.map(|contents| contents.path.cas());
        // A quorum may have built on other dependencies than those that are accepted here.
        let is_whole = cas.as_ref().map_or(Ok(false), |cas| self.is_whole(cas))?;
        Ok((cas, is_accepted && !is_whole))
    }

    /// Whether all of a closure may be served. Many outputs share most of theirs, which is walked once.
    fn is_whole(&self, path: &StorePath) -> Result<bool> {
        let (generation, (then, mut whole)) =
            (self.logs.generation(), std::mem::take(&mut *self.whole.lock()));
        if then != generation || whole.len() > limits::CLOSURE_PATHS {
            whole = HashSet::new();
        }
        let Offered { served, refused } = self.served_above(vec![path.clone()], &whole)?;
        whole.extend(served.into_iter().map(|info| info.path).filter(|_| refused.is_empty()));
        *self.whole.lock() = (generation, whole);
        Ok(refused.is_empty())
    }

    /// The accepted results, but for those that refer to a path that is neither served nor in the store.
    pub(crate) fn obtainable(&self, outs: &[StorePath]) -> Result<Vec<Option<Accepted>>> {
        let results = outs.iter().map(|out| self.accepted(out)).collect::<Result<Vec<_>>>()?;
        let Offered { served, refused } =
            self.served_closure(results.iter().flatten().map(|it| it.cas.clone()).collect())?;
        let mut referrers: HashMap<&StorePath, Vec<&StorePath>> = HashMap::new();
        for info in &served {
            info.dependencies().for_each(|path| referrers.entry(path).or_default().push(&info.path));
        }
        let missing = self.nix.missing(&refused)?;
        let (mut next, mut lacking) = (Vec::from_iter(&missing), HashSet::new());
        while let Some(path) = next.pop() {
            lacking.insert(path);
            next.extend(referrers.remove(path).into_iter().flatten());
        }
        Ok(results.into_iter().map(|result| result.filter(|it| !lacking.contains(&it.cas))).collect())
    }

    fn accepted(&self, out: &StorePath) -> Result<Option<Accepted>> {
        let Some(contents) = self.contents(out)? else { return Ok(None) };
        self.logs.read(|trust, db| {
            let verdict = trust.verdict(out, db)?;
            let agreed =
                verdict.accepted().filter(|tally| *tally.contents() == contents).map(|tally| tally.votes());
            Ok(agreed.or(verdict.accepted_bytes().map(|result| result.built())).map(|builds| {
                let used = builds.iter().map(|(_, vote)| vote.attestation());
                let inputs =
                    used.flat_map(|used| used.inputs.iter().chain(&used.leaves)).map(|input| input.cas());
                Accepted {
                    cas: contents.path.cas(),
                    blanked: contents.blanked_hash,
                    inputs: inputs.collect(),
                }
            }))
        })
    }

    /// Walks down from some paths for as long as they may be served.
    pub(crate) fn served_closure(&self, paths: Vec<StorePath>) -> Result<Offered> {
        self.served_above(paths, &HashSet::new())
    }

    /// The same, leaving out the paths that are `known` and what lies below them.
    fn served_above(&self, mut next: Vec<StorePath>, known: &HashSet<StorePath>) -> Result<Offered> {
        let (mut seen, mut offered) = (BTreeSet::new(), Offered { served: Vec::new(), refused: Vec::new() });
        while !next.is_empty() {
            next.retain(|path| !known.contains(path) && seen.insert(path.clone()));
            let most = limits::CLOSURE_PATHS;
            ensure!(seen.len() <= most, "the closure is over the limit of {most} paths");
            let (mut level, mut open) = (Vec::new(), Vec::new());
            for path in std::mem::take(&mut next) {
                let accepted = self.servable_path(&path)?.filter(|it| it.backing() == Backing::Quorum);
                open.extend(accepted.is_none().then(|| path.clone()));
                level.push((path, accepted));
            }
            // Those with a quorum are asked about when Nix asks for them, unless they are a computed `$cas`.
            self.voters.consult(&open)?;
            for (path, accepted) in level {
                let found = if accepted.is_some() { accepted } else { self.servable_path(&path)? };
                match found {
                    Some(found) => {
                        next.extend(
                            found.info().dependencies().filter(|path| !seen.contains(*path)).cloned(),
                        );
                        offered.served.push(found.info().clone());
                    }
                    None => offered.refused.push(path),
                }
            }
        }
        Ok(offered)
    }

    /// Dependencies first, each with whether votes stand behind its bytes.
    pub(crate) fn accepted_closure(&self, out: &StorePath) -> Result<Vec<(Wanted, bool)>> {
        let (mut order, mut seen, mut stack) = (Vec::new(), HashSet::new(), vec![(out.clone(), None)]);
        while let Some((path, finished)) = stack.pop() {
            if let Some(finished) = finished {
                order.push(finished);
            } else if seen.insert(path.clone()) {
                let most = limits::CLOSURE_PATHS;
                ensure!(seen.len() <= most, "the closure of {out} is over the limit of {most} paths");
                self.voters.consult_by_hash(path.digest())?;
                let found = self.servable_path(&path)?;
                let found = found.filter(|it| it.backing() != Backing::Cache || it.info().ca.is_some());
                let found = found.with_context(|| {
                    format!("{out} has no $cas, because {path} is needed and is not accepted; attest it with `attest submit --runtime`")
                })?;
                let below = Vec::from_iter(found.info().dependencies().map(|path| (path.clone(), None)));
                let is_accepted = found.backing() == Backing::Quorum;
                stack.push((path, Some((found.into_wanted(), is_accepted))));
                stack.extend(below);
            }
        }
        Ok(order)
    }
}
