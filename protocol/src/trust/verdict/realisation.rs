//! The verdict on a floating output, whose path is part of the result.
//!
//! Nix versions give different paths to the same self-referring bytes. Such votes share a `$cas`,
//! so they are no dispute; but only a path with a quorum of its own can be served.

use std::collections::{BTreeMap, BTreeSet};

use super::{Evidence, Status, Trust, Vote};
use crate::{ReadError, nix::StorePath, record::Contents};

/// What the votes on one output of a floating derivation amount to.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Realised<'a> {
    /// The outcome.
    pub status: Status,
    /// The counted votes with their operators, those for the leading result first.
    pub votes: Vec<(&'a str, Vote)>,
    /// How many more operators the leading result needs.
    pub missing: u64,
    /// Whether votes for one `$cas` name different paths.
    pub paths_differ: bool,
}

impl Realised<'_> {
    /// The accepted result, if there is one.
    pub fn accepted(&self) -> Option<&Contents> {
        self.votes.first().filter(|_| self.status == Status::Accepted).map(|(_, vote)| vote.contents())
    }
}

impl Trust {
    /// Counts votes that are all on one output of one floating derivation. The main rule applies:
    /// a voter names the path, so a package rule would be the voter's choice.
    pub fn realised(&self, votes: Vec<Vote>, evidence: &impl Evidence) -> Result<Realised<'_>, ReadError> {
        let mut counted =
            Realised { status: Status::Unknown, votes: Vec::new(), missing: 0, paths_differ: false };
        let Some(rule) = self.policy().rules().next() else { return Ok(counted) };
        let seats = rule.operators();
        for vote in votes {
            let operator = self.weigh(vote.signer(), vote.position(), evidence)?.ok();
            counted.votes.extend(
                operator.filter(|operator| seats.contains(operator)).map(|operator| (operator, vote)),
            );
        }
        let mut by_result: BTreeMap<Contents, BTreeSet<&str>> = BTreeMap::new();
        let mut by_cas: BTreeMap<StorePath, BTreeSet<&str>> = BTreeMap::new();
        for (operator, vote) in &counted.votes {
            by_result.entry(vote.contents().clone()).or_default().insert(operator);
            by_cas.entry(vote.contents().path.cas()).or_default().insert(operator);
        }
        let missing = |vote: &Vote| {
            by_result.get(vote.contents()).map_or(u64::MAX, |operators| rule.missing(operators))
        };
        counted.votes.sort_by_cached_key(|(operator, vote)| {
            (missing(vote), vote.contents().clone(), *operator, vote.signer(), vote.position())
        });
        counted.missing =
            counted.votes.first().map_or_else(|| rule.missing(&BTreeSet::new()), |(_, vote)| missing(vote));
        let paths: BTreeSet<_> = by_result.keys().map(|contents| &contents.path).collect();
        counted.paths_differ = paths.len() > by_cas.len();

        let Some(leading) = counted.votes.first().map(|(_, vote)| vote.contents().path.cas()) else {
            return Ok(counted);
        };
        by_cas.remove(&leading);
        let dissent = by_cas.values().flatten().collect::<BTreeSet<_>>().len();
        let sound = !by_cas.values().any(|operators| rule.is_met(operators))
            && rule.max_dissent().is_none_or(|limit| dissent <= limit as usize);
        counted.status = match counted.missing {
            0 if sound => Status::Accepted,
            _ if by_cas.is_empty() => Status::Pending,
            _ => Status::Disputed,
        };
        Ok(counted)
    }
}
