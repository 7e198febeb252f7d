//! Sorting an installed closure by what the network says of it.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use attest_protocol::{
    limits::DEEP_PATHS,
    nix::StorePath,
    record::Contents,
    trust::{DeepMemo, Discount, Status, Trust},
};
use serde::{Deserialize, Serialize};

use super::{
    Reporter,
    output::{spell, status_under},
};
use crate::{contents::Describer, storage::Storage};

/// Every path of a closure.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Audit {
    /// Dependencies first.
    pub paths: Vec<Audited>,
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
    /// Another result is accepted than the one here.
    LocallyDifferent,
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
        let mut describer = Describer::new(&self.nix, self.book.storage(), &self.metrics);
        let (mut paths, mut memo, mut budget) = (Vec::new(), DeepMemo::default(), DEEP_PATHS);
        closure.iter().try_for_each(|info| describer.add(info).map(drop))?;
        self.book.read(|trust, storage| {
            for info in closure {
                let (local, verdict) = (describer.get(&info.path)?, trust.verdict(&info.path, storage)?);
                // A path is not blamed for a dependency's difference, which gives it another `$cas`.
                let here = local.contents.info();
                let same = |contents: &Contents| contents.info() == here;
                let accepted = verdict.accepted().map(|tally| tally.contents());
                let shallow = accepted.is_some()
                    && (deep || trust.policy().deep())
                    && !trust.is_deep(&info.path, storage, &mut memo)?;
                let status = match verdict.status() {
                    Status::Accepted if accepted.is_some_and(same) && !shallow => Finding::Accepted,
                    _ if local.proves_itself() => Finding::ContentAddressed,
                    _ if accepted.is_some_and(|contents| !same(contents)) => Finding::LocallyDifferent,
                    _ if here.nar_hash != info.nar_hash => Finding::LocallyDifferent,
                    Status::Accepted if rests_on_dispute(trust, storage, &info.path, &mut budget)? => {
                        Finding::Disputed
                    }
                    Status::Accepted | Status::Pending => Finding::Pending,
                    Status::Disputed => Finding::Disputed,
                    Status::Unknown => Finding::Unknown,
                };
                // A follow-only signer's votes never counted. A removed signer's did.
                let withdrawn: BTreeSet<String> = (verdict.uncounted().iter())
                    .filter(|(_, vote)| accepted.is_none() && !local.proves_itself() && same(vote.contents()))
                    .filter(|(why, vote)| match why {
                        Discount::Untrusted => !self.book.follows(vote.signer()),
                        _ => true,
                    })
                    .map(|(why, vote)| format!("{}: {why}", spell(trust, vote.signer())))
                    .collect();
                let agreeing = verdict.tallies().iter().find(|tally| same(tally.contents()));
                let missing =
                    verdict.rule().missing(&agreeing.map(|tally| tally.operators()).unwrap_or_default());
                paths.push(Audited {
                    status,
                    local_cas: local.contents.path.cas(),
                    cas: accepted.map(|contents| contents.path.cas()),
                    quorum_lost: !withdrawn.is_empty() && withdrawn.len() as u64 >= missing,
                    withdrawn: withdrawn.into_iter().collect(),
                    path: info.path,
                });
            }
            Ok(Audit { paths })
        })
    }
}

/// Whether a deep refusal is for more than missing votes. Finding out walks all of a path's inputs,
/// so it is done only while `budget` has paths left.
fn rests_on_dispute(trust: &Trust, storage: &Storage, path: &StorePath, budget: &mut usize) -> Result<bool> {
    if *budget == 0 {
        return Ok(false);
    }
    let deep = trust.deep(path, storage)?;
    *budget = budget.saturating_sub(deep.checked);
    Ok(deep.weakest.is_some_and(|link| status_under(&link.reason) == Status::Disputed))
}
