//! What a watch remembers of its revision, and how its packages have changed since the one before.

use std::collections::{BTreeMap, HashMap};

use attest_protocol::{
    flake::Pin,
    nix::{Digest, StorePath},
};
use serde::{Deserialize, Serialize};

use super::report::{Changes, LISTED, RevisionSummary};
use crate::{base::clock, builder::flake::Evaluated, db::Record};

/// The revision that a watch is at, by the watch's id.
#[derive(Serialize, Deserialize)]
pub(super) struct Revision {
    pub pin: Pin,
    pub number: u64,
    pub seen: u64,
    /// Each with the outputs that Nix would install, or none for all.
    pub targets: Vec<(StorePath, Vec<String>)>,
    pub problem: Option<String>,
    /// The name of the one before, with its packages.
    pub before: Option<(String, Packages)>,
}

impl Record for Revision {
    const TABLE: u8 = b'W';
    const SYNCED: bool = true;
}

/// By name. Of several derivations with one name, the one that went worst stands.
pub(super) type Packages = BTreeMap<String, (Outcome, Digest)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Outcome {
    Reproduced,
    Uncompared,
    Waiting,
    Failed,
    Differing,
}

impl Revision {
    /// It keeps the number of the `last` report if that is of the same revision.
    pub(super) fn new(pin: Pin, evaluated: &Evaluated, last: Option<&RevisionSummary>) -> Self {
        let packages = evaluated.entries.iter().filter_map(|it| it.outcome.package());
        let installed: HashMap<_, _> =
            packages.filter_map(|it| Some((&it.drv, it.install.clone()?))).collect();
        let target = |drv: &StorePath| (drv.clone(), installed.get(drv).cloned().unwrap_or_default());
        let (targets, problem) = (evaluated.drvs.iter().map(target).collect(), evaluated.problem.clone());
        let mut new = Self { pin, number: 1, seen: clock::now(), targets, problem, before: None };
        if let Some(last) = last {
            (new.number, new.seen) = if last.revision == new.name() {
                (last.number, last.seen)
            } else {
                (last.number + 1, new.seen)
            };
        }
        new
    }

    pub(super) fn name(&self) -> String {
        self.pin.rev.clone().or(self.pin.nar_hash.map(|hash| hash.to_string())).unwrap_or_default()
    }
}

/// Until a revision `is_complete`, a package that seems gone may only be undiscovered.
pub(super) fn changes(since: &str, before: &Packages, now: &Packages, is_complete: bool) -> Changes {
    let was = |name: &String| before.get(name).map(|(outcome, _)| *outcome);
    let those = |fits: &dyn Fn(Option<Outcome>, Outcome) -> bool| {
        now.iter()
            .filter(|(name, (outcome, _))| fits(was(name), *outcome))
            .map(|(name, _)| name.clone())
            .take(LISTED)
            .collect()
    };
    Changes {
        since: since.to_owned(),
        rebuilt: now
            .iter()
            .filter(|(name, (_, drv))| before.get(*name).is_some_and(|(_, old)| old != drv))
            .count(),
        added: those(&|was, _| was.is_none()),
        removed: before
            .keys()
            .filter(|name| is_complete && !now.contains_key(*name))
            .take(LISTED)
            .cloned()
            .collect(),
        now_differing: those(&|was, is| is == Outcome::Differing && was != Some(is)),
        now_reproduced: those(&|was, is| is == Outcome::Reproduced && was >= Some(Outcome::Failed)),
        now_failing: those(&|was, is| is == Outcome::Failed && was != Some(is)),
    }
}
