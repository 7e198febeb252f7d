//! Requests for targets and all that they need to run.
//!
//! What an output refers to is known only once it exists. So the first request has what the store, the
//! caches and earlier votes already show. As votes name more, further requests follow it, a round at a
//! time, and progress is reported over all of them. All of it blocks.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    log::Hash,
    nix::{PathInfo, StorePath},
    record::Entry,
    trust::Evidence,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Made, Requests};
use crate::{
    base::{clock, limits},
    db::Name,
};

/// What a request is to the runtime closure of some targets.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Runtime {
    /// It is the first, for these outputs. A floating derivation stands for its own.
    Of(Vec<StorePath>),
    /// It follows that one.
    After(Hash),
}

/// The derivation of each output in a request's closure, and whether the output is a fixed one.
pub(super) type Derivers = HashMap<StorePath, (StorePath, bool)>;

/// A closure is walked at each look at its progress, and a cache that lacks a path is asked only once.
pub(super) type Consulted = Mutex<HashSet<StorePath>>;

impl Requests {
    /// Makes the first request. Each target is a derivation with the chosen outputs, or none for all.
    pub(crate) fn submit_runtime(
        &self,
        targets: &[(StorePath, Vec<StorePath>)],
        whole_closure: bool,
        lifetime: Duration,
    ) -> Result<Hash> {
        let (mut drvs, mut roots) = (Vec::from_iter(targets.iter().map(|(drv, _)| drv.clone())), Vec::new());
        let nix = self.parts.nix.in_sessions();
        Self::expect_present(&nix, &drvs)?;
        for (drv, chosen) in targets {
            let all = self.parts.nix.derivation(drv)?;
            let all = Vec::from_iter(all.outputs().map(|(_, out)| out.unwrap_or_else(|| drv.clone())));
            let is_chosen =
                |out: &StorePath| chosen.is_empty() || out.is_derivation() || chosen.contains(out);
            roots.extend(all.into_iter().filter(is_chosen));
        }
        let derivers = self.derivers_among(nix.closure(&drvs)?)?;
        drop(nix);
        drvs.extend(
            self.walk(&roots, &derivers, &Consulted::default())?
                .iter()
                .filter_map(|out| Some(derivers.get(out)?.0.clone())),
        );
        self.make(&drvs, Vec::new(), whole_closure, lifetime, Some(Runtime::Of(roots)), None)
    }

    /// The outputs that decide a request, as far as they are known, unless it is an ordinary one.
    pub(crate) fn runtime_closure(&self, request: Hash) -> Result<Option<BTreeSet<StorePath>>> {
        let Some(first) = self.family(request).into_iter().next() else { return Ok(None) };
        let Some(Runtime::Of(roots)) = &first.runtime else { return Ok(None) };
        let consulted = self.open.lock().get(&request).map(|open| open.consulted.clone());
        self.walk(roots, &*self.derivers(request)?, &consulted.unwrap_or_default()).map(Some)
    }

    /// An open request, and then those that follow it.
    pub(super) fn family(&self, request: Hash) -> Vec<Arc<Made>> {
        let belongs = |made: &Arc<Made>| match made.runtime {
            Some(Runtime::After(first)) if first == request => true,
            _ => made.request.id() == request,
        };
        let mut family =
            Vec::from_iter(self.open.lock().values().map(|open| open.made.clone()).filter(belongs));
        family.sort_by_key(|made| (made.request.id() != request, made.request.nonce));
        family
    }

    /// Submits what votes have since shown to be needed. Returns whether there was any.
    pub(super) fn follow_up(&self, request: Hash) -> Result<bool> {
        let _alone = self.following.lock();
        let Some(needed) = self.runtime_closure(request)? else { return Ok(false) };
        let (family, derivers) = (self.family(request), self.derivers(request)?);
        let is_new =
            |drv: &&StorePath| !family.iter().any(|made| made.request.derivations.binary_search(drv).is_ok());
        let new = Vec::from_iter(
            needed.iter().filter_map(|out| Some(&derivers.get(out)?.0)).filter(is_new).cloned(),
        );
        let left = family.first().map_or(0, |first| first.request.expires.saturating_sub(clock::now()));
        if new.is_empty() || left == 0 {
            return Ok(false);
        }
        self.make(&new, Vec::new(), false, Duration::from_secs(left), Some(Runtime::After(request)), None)
            .map(|_| true)
    }

    /// Follows up each request whose round is over, since each follow-up costs a listing of its closure.
    /// Returns whether none is still in a round.
    pub(super) fn follow_up_all(&self) -> Result<bool> {
        let mut is_quiet = true;
        for first in self.all().iter().filter(|made| matches!(made.runtime, Some(Runtime::Of(_)))) {
            let id = first.request.id();
            is_quiet &= self.family(id).iter().all(|made| self.is_answered(made)) && !self.follow_up(id)?;
        }
        Ok(is_quiet)
    }

    /// Whether each derivation has a vote, or has ended at some builder.
    fn is_answered(&self, made: &Made) -> bool {
        let has_ended = |drv| {
            let open = self.open.lock();
            let mut heard = open.get(&made.request.id()).into_iter().flat_map(|open| open.builders.values());
            heard.any(|heard| heard.stages.get(drv).is_some_and(|stage| stage.is_final()))
        };
        let has_votes =
            |out: &StorePath| self.parts.logs.db().votes(out.digest()).is_ok_and(|it| !it.is_empty());
        made.request
            .derivations
            .iter()
            .zip(&made.outputs)
            .all(|(drv, outs)| has_ended(drv) || outs.iter().any(has_votes))
    }

    /// The roots, and the outputs below them that need votes. Accepted references count if there are any,
    /// and else those of every counted vote and of the store's copy.
    fn walk(
        &self,
        roots: &[StorePath],
        derivers: &Derivers,
        consulted: &Consulted,
    ) -> Result<BTreeSet<StorePath>> {
        let (mut next, mut seen) = (roots.to_vec(), BTreeSet::new());
        while !next.is_empty() {
            next.retain(|path| seen.insert(path.clone()));
            let most = limits::CLOSURE_PATHS;
            ensure!(seen.len() <= most, "the runtime closure is over the limit of {most} paths");
            let (level, mut unspoken) = (std::mem::take(&mut next), Vec::new());
            let mut asked = consulted.lock();
            if asked.len() > most {
                asked.clear();
            }
            self.parts
                .voters
                .consult(&Vec::from_iter(level.iter().filter(|it| asked.insert((*it).clone())).cloned()))?;
            drop(asked);
            self.parts.logs.read(|trust, db| {
                for path in level {
                    for found in db.named(Name::Built, path.digest(), |_| path.is_derivation()) {
                        let found = found?;
                        if let Entry::Attestation(made) = found.entry
                            && trust.weigh(found.signer, found.position, db)?.is_ok()
                        {
                            next.extend(made.outputs.iter().map(|output| output.contents.out().clone()));
                        }
                    }
                    let verdict = trust.verdict(&path, db)?;
                    let results = verdict.accepted_bytes().map_or(verdict.results(), std::slice::from_ref);
                    next.extend(results.iter().flat_map(|result| result.info().dependencies()).cloned());
                    unspoken.extend(results.is_empty().then_some(path));
                }
                anyhow::Ok(())
            })?;
            next.extend(
                self.parts.nix.registered(&unspoken)?.iter().flat_map(|it| it.info.dependencies()).cloned(),
            );
        }
        let roots = HashSet::<_>::from_iter(roots);
        seen.retain(|path| roots.contains(path) || derivers.get(path).is_some_and(|(_, is_fixed)| !is_fixed));
        Ok(seen)
    }

    fn derivers(&self, request: Hash) -> Result<Arc<Derivers>> {
        if let Some(known) = self.open.lock().get(&request).and_then(|open| open.derivers.clone()) {
            return Ok(known);
        }
        let closure = self.closure(request)?.with_context(|| self.gone(request))?;
        let derivers = Arc::new(self.derivers_among(closure)?);
        self.open
            .lock()
            .get_mut(&request)
            .into_iter()
            .for_each(|open| open.derivers = Some(derivers.clone()));
        Ok(derivers)
    }

    fn derivers_among(&self, closure: Vec<PathInfo>) -> Result<Derivers> {
        let mut derivers = Derivers::new();
        for drv in closure.into_iter().map(|info| info.path).filter(StorePath::is_derivation) {
            let derivation = self.parts.nix.derivation(&drv)?;
            let maker = (drv, derivation.fixed_address().is_some());
            derivers.extend(derivation.outputs().filter_map(|(_, out)| Some((out?, maker.clone()))));
        }
        Ok(derivers)
    }
}
