//! The derivations of one revision: which they are, giving them to the backlog, and what became of each. All
//! of it blocks.
//!
//! What a package needs to run shows only in its references, so a runtime closure grows as builds and caches
//! name those.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;
use attest_protocol::{
    nix::{Digest, StorePath},
    text,
};

use super::{
    compare::{Compared, Comparer},
    report::{Counts, LISTED, RevisionReport, RevisionState, RevisionSummary, Unattested},
    reports::Reports,
    revision::{Outcome, Packages, Revision, changes},
};
use crate::{
    builder::{
        Builder,
        backlog::{Backlog, Deferred},
        patterns::package_name,
    },
    verdicts::{Cause, Reporter},
};

/// What marks the backlog's derivations that a watch has put there.
pub(super) const WATCH: &str = "watch";

/// Which flake it is, and how much of it is built.
pub(super) struct Scope {
    pub id: String,
    pub name: String,
    pub closure: bool,
    pub runtime: bool,
}

pub(super) struct Members {
    pub revision: Revision,
    scope: Scope,
    /// Each derivation that the targets are built from, downloads left out.
    known: HashMap<StorePath, Known>,
    makers: HashMap<StorePath, StorePath>,
    members: BTreeMap<StorePath, Outcome>,
    /// The members that the backlog has had. One that has left it without a vote was cancelled.
    offered: HashSet<StorePath>,
    /// The outputs that the targets need to run, and those of them whose references are not known yet.
    reached: HashSet<StorePath>,
    open: BTreeSet<StorePath>,
    comparer: Comparer,
    /// The generation of the logs when nothing was left to build.
    settled_at: Option<u64>,
}

struct Known {
    /// Its place in an order that has dependencies first.
    place: usize,
    outs: Vec<(String, StorePath)>,
}

impl Members {
    pub(super) fn of(builder: &Builder, scope: Scope, revision: Revision) -> Result<Self> {
        let (nix, mut known, mut makers) = (&builder.parts.nix, HashMap::new(), HashMap::new());
        let targets = Vec::from_iter(revision.targets.iter().map(|(drv, _)| drv.clone()));
        for (place, info) in
            nix.closure(&targets)?.into_iter().enumerate().filter(|(_, it)| it.path.is_derivation())
        {
            let derivation = nix.derivation(&info.path)?;
            if derivation.fixed_address().is_none() {
                let outs = Vec::from_iter(
                    derivation.outputs().filter_map(|(name, out)| Some((name.to_owned(), out?))),
                );
                makers.extend(
                    outs.iter().filter(|_| scope.runtime).map(|(_, out)| (out.clone(), info.path.clone())),
                );
                known.insert(info.path, Known { place, outs });
            }
        }
        let first = if scope.closure { Vec::from_iter(known.keys().cloned()) } else { targets };
        let members = first
            .into_iter()
            .filter(|drv| known.contains_key(drv))
            .map(|drv| (drv, Outcome::Waiting))
            .collect();
        let mut open = BTreeSet::new();
        for (drv, names) in revision.targets.iter().filter(|_| scope.runtime && !scope.closure) {
            let outs = known.get(drv).into_iter().flat_map(|it| &it.outs);
            open.extend(
                outs.filter(|(name, _)| names.is_empty() || names.contains(name)).map(|(_, out)| out.clone()),
            );
        }
        let (reached, offered, comparer) =
            (open.iter().cloned().collect(), HashSet::new(), Comparer::default());
        Ok(Self {
            revision,
            scope,
            known,
            makers,
            members,
            offered,
            reached,
            open,
            comparer,
            settled_at: None,
        })
    }

    pub(super) fn has(&self, drv: &StorePath) -> bool {
        self.members.contains_key(drv)
    }

    pub(super) fn may_need(&self, drv: &StorePath) -> bool {
        self.known.contains_key(drv)
    }

    pub(super) fn unexamined(&self) -> impl Iterator<Item = Digest> {
        self.members.iter().filter(|(_, outcome)| **outcome == Outcome::Waiting).map(|(drv, _)| drv.digest())
    }

    /// Why there is nothing to build, if so.
    pub(super) fn emptiness(&self) -> Option<String> {
        self.revision.problem.clone().filter(|_| self.revision.targets.is_empty())
    }

    /// Gives the backlog what has yet to be attested, and brings the report up to date.
    pub(super) fn advance(
        &mut self,
        builder: &Builder,
        backlog: &Backlog,
        reporter: &Reporter,
        reports: &Reports,
    ) -> Result<()> {
        let generation = builder.parts.logs.generation();
        // A mistyped attribute gets a problem, and no report.
        if self.settled_at == Some(generation) || self.revision.targets.is_empty() {
            return Ok(());
        }
        self.expand(builder)?;
        let offered = self.offer(builder, backlog);
        let report = self.examine(builder, backlog, reporter, reports)?;
        self.settled_at = (report.summary.state == RevisionState::Complete).then_some(generation);
        reports.put(&report).and(offered)
    }

    /// Writes the last report, and tells the `next` revision how this one went.
    pub(super) fn supersede(
        &mut self,
        builder: &Builder,
        backlog: &Backlog,
        reporter: &Reporter,
        reports: &Reports,
        next: &mut Revision,
    ) -> Result<()> {
        if self.revision.targets.is_empty() {
            next.before = self.revision.before.clone();
            return Ok(());
        }
        reports.put(&self.examine(builder, backlog, reporter, reports)?)?;

        next.number = next.number.max(self.revision.number + 1);
        let (mut packages, earlier) =
            (self.packages(), self.revision.before.as_ref().map(|(_, packages)| packages));
        // What this one never got to is as it was before.
        let is_cut_short = packages.values().any(|(outcome, _)| *outcome == Outcome::Waiting);
        for (name, old) in earlier.into_iter().flatten().filter(|_| is_cut_short) {
            let now = packages.entry(name.clone()).or_insert(*old);
            now.0 = if now.0 == Outcome::Waiting { old.0 } else { now.0 };
        }
        next.before = Some((self.revision.name(), packages));
        Ok(())
    }

    fn expand(&mut self, builder: &Builder) -> Result<()> {
        let mut level = std::mem::take(&mut self.open);
        while !level.is_empty() {
            let outs = Vec::from_iter(std::mem::take(&mut level));
            self.open.extend(outs.iter().cloned());
            builder.parts.voters.consult(&outs)?;
            for out in outs {
                let (references, is_own) = Comparer::references(builder, &out)?;
                for path in references {
                    if let Some(drv) = self.makers.get(&path).filter(|_| self.reached.insert(path.clone())) {
                        self.members.entry(drv.clone()).or_insert(Outcome::Waiting);
                        level.insert(path);
                    }
                }
                // This node's own build may refer to more than another's does.
                if is_own {
                    self.open.remove(&out);
                }
            }
        }
        Ok(())
    }

    fn offer(&mut self, builder: &Builder, backlog: &Backlog) -> Result<()> {
        let new = Vec::from_iter(self.members.keys().filter(|drv| !self.offered.contains(drv)).cloned());
        let (mut items, mut attested) = (Vec::new(), Vec::new());
        for drv in &new {
            let (outputs, order) =
                (self.outs(drv), (self.revision.seen, self.known.get(drv).map_or(0, |it| it.place)));
            let item = Deferred {
                drv: drv.clone(),
                outputs,
                release: Some(WATCH.into()),
                order,
                attempts: 0,
                full_disks: 0,
                setback: None,
            };
            match item.is_attested(&backlog.parts)?
                || (item.outputs.is_empty() && !builder.standing(drv)?.is_empty())
            {
                true => attested.extend(item.outputs),
                false => items.push(item),
            }
        }
        // A build asks the caches by itself.
        builder.parts.voters.consult(&attested)?;
        let held = backlog.lock();
        items.retain(|item| !matches!(held.get(&item.drv), Ok(Some(there)) if there.release.is_some()));
        if !items.is_empty() {
            held.add(&items)?;
        }
        self.offered.extend(new);
        Ok(())
    }

    fn examine(
        &mut self,
        builder: &Builder,
        backlog: &Backlog,
        reporter: &Reporter,
        reports: &Reports,
    ) -> Result<RevisionReport> {
        let (Scope { id, name, .. }, revision) = (&self.scope, &self.revision);
        self.comparer
            .recall(|| Ok([reports.get(id, revision.number - 1)?, reports.get(id, revision.number)?]))?;
        let (mut counts, mut differing, mut failed) = (Counts::default(), Vec::new(), Vec::new());
        for drv in Vec::from_iter(self.members.keys().cloned()) {
            // First, since a derivation leaves the backlog only after its vote is signed.
            let item = backlog.lock().get(&drv)?;
            let reason = match item {
                Some(item) => item.setback.map(|(_, reason)| text::one_line(&reason)),
                None => self
                    .offered
                    .contains(&drv)
                    .then(|| "it was cancelled, or its vote was taken back".to_owned()),
            };
            let (outcome, count) =
                match (self.comparer.compare(builder, reporter, &drv, self.outs(&drv))?, reason) {
                    (Compared::Same, _) => (Outcome::Reproduced, &mut counts.reproduced),
                    (Compared::Alone, _) => (Outcome::Uncompared, &mut counts.uncompared),
                    (Compared::Differs(how), _) => {
                        differing.push(*how);
                        (Outcome::Differing, &mut counts.differing)
                    }
                    (Compared::Unbuilt, Some(reason)) => {
                        failed
                            .extend((failed.len() < LISTED).then(|| Unattested { drv: drv.clone(), reason }));
                        (Outcome::Failed, &mut counts.failed)
                    }
                    (Compared::Unbuilt, None) => (Outcome::Waiting, &mut counts.waiting),
                };
            *count += 1;
            self.members.insert(drv, outcome);
        }
        differing.sort_by(|a, b| {
            (a.cause != Cause::Own, a.out.name()).cmp(&(b.cause != Cause::Own, b.out.name()))
        });
        differing.truncate(LISTED);
        // A vote that came after the references were read may add members.
        let is_built = |out: &StorePath| {
            self.makers.get(out).is_some_and(|drv| self.members.get(drv) != Some(&Outcome::Failed))
        };
        let is_complete = counts.waiting == 0 && !self.open.iter().any(is_built);
        let compared = counts.reproduced + counts.differing;
        let summary = RevisionSummary {
            id: id.clone(),
            flake: name.clone(),
            number: revision.number,
            revision: revision.name(),
            seen: revision.seen,
            state: if is_complete { RevisionState::Complete } else { RevisionState::Building },
            counts,
            share: (compared > 0).then(|| counts.reproduced as f64 / compared as f64),
        };
        let changes = revision
            .before
            .as_ref()
            .map(|(since, before)| changes(since, before, &self.packages(), is_complete));
        Ok(RevisionReport { summary, problem: revision.problem.clone(), differing, failed, changes })
    }

    fn outs(&self, drv: &StorePath) -> Vec<StorePath> {
        self.known.get(drv).into_iter().flat_map(|it| &it.outs).map(|(_, out)| out.clone()).collect()
    }

    fn packages(&self) -> Packages {
        let mut packages = Packages::new();
        for (drv, outcome) in &self.members {
            let worst = packages.entry(package_name(drv).to_owned()).or_insert((*outcome, drv.digest()));
            *worst = (*worst).max((*outcome, drv.digest()));
        }
        packages
    }
}
