//! The verdict on a floating output, whose path is part of the result.
//!
//! Nix versions give different paths to the same self-referring bytes. Such votes share a `$cas`,
//! so they are no dispute; but only a path with a quorum of its own can be served.

use std::collections::{BTreeMap, BTreeSet};

use super::Status;
use crate::{
    ReadError,
    nix::{PathInfo, StorePath},
    record::Contents,
    trust::{Discount, Evidence, Trust, Vote},
};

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
    /// Whether a quorum gave all that the first vote says, `$cas` included.
    whole: bool,
}

impl Realised<'_> {
    /// The accepted path and its bytes, if there are any.
    pub fn accepted_bytes(&self) -> Option<PathInfo> {
        self.leading().map(Contents::info)
    }

    /// The accepted result with its `$cas`, if a quorum gave all of it.
    pub fn accepted(&self) -> Option<&Contents> {
        self.leading().filter(|_| self.whole)
    }

    fn leading(&self) -> Option<&Contents> {
        self.votes.first().filter(|_| self.status == Status::Accepted).map(|(_, vote)| vote.contents())
    }
}

impl Trust {
    /// Counts votes that are all on one output of one floating derivation. The main rule applies:
    /// a voter names the path, so a package rule would be the voter's choice.
    pub fn realised(&self, votes: Vec<Vote>, evidence: &impl Evidence) -> Result<Realised<'_>, ReadError> {
        let mut counted = Realised {
            status: Status::Unknown,
            votes: Vec::new(),
            missing: 0,
            paths_differ: false,
            whole: false,
        };
        let Some(rule) = self.policy().rules().next() else { return Ok(counted) };
        let (seats, mut aside) = (rule.operators(), Vec::new());
        for vote in votes {
            match self.weigh(vote.signer(), vote.position(), evidence)? {
                Ok(operator) if seats.contains(&operator) => counted.votes.push((operator, vote)),
                Err(Discount::SetAside) => {
                    aside.extend(self.aside_among(vote.signer(), &seats).map(|it| (it, vote)))
                }
                _ => {}
            }
        }
        let bytes = |vote: &Vote| {
            let PathInfo { path, nar_hash, nar_size, references, .. } = vote.contents().info();
            (path, nar_hash, nar_size, references)
        };
        let by_bytes = operators_by(&counted.votes, bytes);
        let by_contents = operators_by(&counted.votes, |vote| vote.contents().clone());
        let lacking = |operators: Option<&BTreeSet<&str>>| operators.map_or(u64::MAX, |it| rule.missing(it));
        let missing =
            |vote: &Vote| (lacking(by_bytes.get(&bytes(vote))), lacking(by_contents.get(vote.contents())));
        counted.votes.sort_by_cached_key(|(operator, vote)| {
            (missing(vote), vote.contents().clone(), *operator, vote.signer(), vote.position())
        });
        let Some((_, first)) = counted.votes.first() else {
            let status = if aside.is_empty() { Status::Unknown } else { Status::Pending };
            return Ok(Realised { status, missing: rule.missing(&BTreeSet::new()), ..counted });
        };
        let (leading, (for_bytes, for_cas)) = (first.contents().info(), missing(first));
        // Votes that are set aside support nothing, and still oppose.
        let mut rivals = [&counted.votes[..], &aside].concat();
        let has_quorum = |(contents, operators): &(&Contents, &BTreeSet<&str>)| {
            contents.has_bytes(&leading) && rule.is_met(operators)
        };
        let whole = for_cas == 0
            && operators_by(&rivals, |vote| vote.contents().clone()).iter().filter(has_quorum).count() == 1;
        let paths: BTreeSet<_> = by_contents.keys().map(|contents| &contents.path).collect();
        let addresses: BTreeSet<StorePath> = paths.iter().map(|path| path.cas()).collect();

        // One voter's word on the `$cas` of accepted bytes must not explain a rival away.
        let cas = Some(first.contents().path.cas()).filter(|_| for_cas == 0 || for_bytes > 0);

        rivals.retain(|(_, vote)| {
            !vote.contents().has_bytes(&leading) && Some(vote.contents().path.cas()) != cas
        });
        let by_cas = operators_by(&rivals, |vote| vote.contents().path.cas()).into_values();
        let groups = by_cas.chain(operators_by(&rivals, bytes).into_values());
        let sound = rule.tolerates(groups, &self.lost_among(&seats));
        let status = match for_bytes {
            0 if sound => Status::Accepted,
            _ if rivals.is_empty() => Status::Pending,
            _ => Status::Disputed,
        };
        let paths_differ = paths.len() > addresses.len();
        Ok(Realised { status, missing: for_bytes, paths_differ, whole, ..counted })
    }
}

fn operators_by<'a, K: Ord>(
    votes: &[(&'a str, Vote)],
    key: impl Fn(&Vote) -> K,
) -> BTreeMap<K, BTreeSet<&'a str>> {
    let mut groups: BTreeMap<K, BTreeSet<&str>> = BTreeMap::new();
    for (operator, vote) in votes {
        groups.entry(key(vote)).or_default().insert(operator);
    }
    groups
}
