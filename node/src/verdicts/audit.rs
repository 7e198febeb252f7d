//! Sorting an installed closure by what the network says of it.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use attest_protocol::{
    limits::DEEP_PATHS,
    nix::{PathInfo, StorePath},
    trust::{CasMemo, Computed, Confirmation, DeepMemo, Discount, Status, Trust},
};
use serde::{Deserialize, Serialize};

use super::{Reporter, output::status_under, policy::spell};
use crate::{
    contents::{Describer, InDatabase},
    db::Db,
};

/// Every path of a closure.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Audit {
    /// Dependencies first.
    pub paths: Vec<Audited>,
    /// Why caches gave no vote, each reason for the first path that had it.
    #[serde(default)]
    pub cache_problems: Vec<String>,
}

/// One installed path.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Audited {
    /// The path.
    pub path: StorePath,
    /// What was found.
    pub status: Finding,
    /// The `$cas` of the files on this machine.
    pub local_cas: StorePath,
    /// The accepted `$cas`.
    pub cas: Option<StorePath>,
    /// What builds say of the first cache's bytes, if a cache has signed any.
    pub confirmation: Option<Confirmation>,
    /// Whether votes for these very contents once counted here and no longer make a quorum.
    pub quorum_lost: bool,
    /// The signers of those votes, each with why it no longer counts.
    pub withdrawn: Vec<String>,
}

/// What an audit can find of a path, the worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Finding {
    /// Builds agree with each other and not with the cache, and these files are not what is accepted.
    Contradicted = -1,
    /// Another result is accepted than the one here.
    LocallyDifferent = 0,
    /// Builders disagree.
    Disputed,
    /// Too few votes.
    Pending,
    /// No votes.
    Unknown,
    /// Its path follows from its contents, so it needs no votes.
    ContentAddressed,
    /// The accepted result is the one here.
    Accepted,
}

impl Reporter {
    pub(crate) fn audit(&self, roots: &[StorePath], deep: bool) -> Result<Audit> {
        let closure = match self.nix.closure(roots) {
            Ok(closure) => closure,
            Err(error) => match self.nix.missing(roots)?.first() {
                Some(path) => {
                    bail!("{path} is not in this node's Nix store; an audit is of what is installed")
                }
                None => return Err(error),
            },
        };
        let memory = InDatabase(self.logs.db(), &self.metrics);
        let mut describer = Describer::new(&self.nix, &memory);
        let (mut paths, mut memo, mut budget) = (Vec::new(), DeepMemo::default(), DEEP_PATHS);
        closure.iter().try_for_each(|info| describer.add(info).map(drop))?;
        let all = Vec::from_iter(closure.iter().map(|info| info.path.clone()));
        self.voters.consult(&all)?;
        if deep {
            self.logs.fetch_back(all.iter().map(StorePath::digest), true)?;
        }
        self.learn_from(&closure, &describer)?;
        let mut cache_problems = Vec::from_iter(all.iter().flat_map(|path| self.voters.troubles(path)));
        let mut kinds = BTreeSet::new();
        cache_problems.retain(|it| kinds.insert(it.split(" /nix/store/").next().map(str::to_owned)));
        let mut closures = CasMemo::default();
        self.logs.read(|trust, db| {
            for info in closure {
                let (local, verdict) = (describer.get(&info.path)?, trust.verdict(&info.path, db)?);
                // A path is not blamed for a dependency's difference, which gives it another `$cas`.
                let here = local.contents.info();
                let accepted = verdict.accepted_bytes().map(|result| result.info());
                let is_offered = verdict.offer().is_some();
                let is_accepted = is_offered && accepted.is_some_and(|bytes| bytes.same_bytes(&here));
                let shallow = accepted.is_some()
                    && (deep || trust.policy().deep())
                    && !trust.is_deep(&info.path, db, &mut memo)?;
                let is_built = verdict.tallies().iter().any(|tally| tally.contents().has_bytes(&here));
                let status = match verdict.status() {
                    Status::Accepted if is_accepted && !shallow => Finding::Accepted,
                    _ if local.proves_itself() => Finding::ContentAddressed,
                    _ if verdict.confirmation() == Some(Confirmation::Contradicted) && !is_built => {
                        Finding::Contradicted
                    }
                    _ if accepted.is_some_and(|bytes| !bytes.same_bytes(&here)) => Finding::LocallyDifferent,
                    _ if here.nar_hash != info.nar_hash => Finding::LocallyDifferent,
                    Status::Accepted if rests_on_dispute(trust, db, &info.path, &mut budget)? => {
                        Finding::Disputed
                    }
                    Status::Accepted | Status::Pending => Finding::Pending,
                    Status::Disputed => Finding::Disputed,
                    Status::Unknown => Finding::Unknown,
                };
                // A follow-only signer's votes never counted. A removed signer's did.
                let withdrawn: BTreeSet<String> = (verdict.uncounted().iter())
                    .filter(|(_, vote)| {
                        accepted.is_none() && !local.proves_itself() && vote.contents().has_bytes(&here)
                    })
                    .filter(|(why, vote)| match why {
                        Discount::Untrusted => !self.logs.follows(vote.signer()),
                        Discount::SetAside => false,
                        _ => true,
                    })
                    .map(|(why, vote)| format!("{}: {why}", spell(trust, vote.signer())))
                    .collect();
                let agreeing = verdict.results().iter().find(|result| result.info().same_bytes(&here));
                let missing =
                    verdict.rule().missing(&agreeing.map(|tally| tally.operators()).unwrap_or_default());
                let computed = trust.computed(&info.path, db, &mut closures)?.filter(|_| accepted.is_some());
                let contents = computed.as_ref().or(verdict.accepted().map(|tally| tally.contents()));
                paths.push(Audited {
                    status,
                    local_cas: local.contents.path.cas(),
                    cas: contents.map(|contents| contents.path.cas()),
                    confirmation: verdict.confirmation(),
                    quorum_lost: !withdrawn.is_empty() && withdrawn.len() as u64 >= missing,
                    withdrawn: withdrawn.into_iter().collect(),
                    path: info.path,
                });
            }
            Ok(Audit { paths, cache_problems })
        })
    }

    /// An audit has just worked out each path's `$cas`. Where no quorum gave one, the node keeps that.
    fn learn_from(&self, closure: &[PathInfo], describer: &Describer) -> Result<()> {
        let (mut computed, mut is_lacking) = (Vec::new(), false);
        for info in closure {
            let local = describer.get(&info.path)?;
            let (is_accepted, is_agreed) = self.logs.read(|trust, db| {
                let verdict = trust.verdict(&info.path, db)?;
                let same =
                    verdict.accepted_bytes().is_some_and(|result| local.contents.has_bytes(result.info()));
                anyhow::Ok((same, verdict.accepted().is_some()))
            })?;
            is_lacking |= is_accepted && !is_agreed;
            if is_accepted || local.proves_itself() {
                computed.push(Computed::new(local.contents.clone(), local.proves_itself()));
            }
        }
        let mut memo = CasMemo::default();
        computed
            .iter()
            .filter(|_| is_lacking)
            .try_for_each(|computed| self.catalog.learn(computed, &mut memo))
    }
}

/// Whether a deep refusal is for more than missing votes. Finding out walks all of a path's inputs,
/// so it is done only while `budget` has paths left.
fn rests_on_dispute(trust: &Trust, db: &Db, path: &StorePath, budget: &mut usize) -> Result<bool> {
    if *budget == 0 {
        return Ok(false);
    }
    let deep = trust.deep(path, db)?;
    *budget = budget.saturating_sub(deep.checked);
    Ok(deep.weakest.is_some_and(|link| status_under(&link.reason) == Status::Disputed))
}
