//! The verdict on one output.

pub(super) mod realisation;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};

use super::{Discount, Evidence, Rule, Trust, Vote};
use crate::{
    ReadError,
    nix::{Digest, StorePath},
    record::Contents,
};

/// What the votes on an output amount to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// Exactly one result has a quorum, and dissent is within the policy's limit.
    Accepted,
    /// Results differ, and none is accepted.
    Disputed,
    /// Too few votes, all alike.
    Pending,
    /// No votes.
    Unknown,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Accepted => "accepted",
            Self::Disputed => "disputed",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
        })
    }
}

/// The counted votes for one result. There is at least one.
#[derive(Debug, Clone)]
pub struct Tally<'a> {
    votes: Vec<(&'a str, Vote)>,
}

impl<'a> Tally<'a> {
    /// The result.
    pub fn contents(&self) -> &Contents {
        self.first().contents()
    }

    /// One of its votes, the same on every node that has the same entries.
    pub fn first(&self) -> &Vote {
        &self.votes[0].1
    }

    /// Its votes with their operators, sorted by operator, signer and position.
    pub fn votes(&self) -> &[(&'a str, Vote)] {
        &self.votes
    }

    /// Who stands behind it, each once.
    pub fn operators(&self) -> BTreeSet<&'a str> {
        self.votes.iter().map(|(operator, _)| *operator).collect()
    }
}

/// All that is known of one output under one policy.
#[derive(Debug, Clone)]
pub struct Verdict<'a> {
    status: Status,
    rule: &'a Rule,
    tallies: Vec<Tally<'a>>,
    uncounted: Vec<(Discount, Vote)>,
}

impl<'a> Verdict<'a> {
    /// The outcome.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The rule that was applied.
    pub fn rule(&self) -> &'a Rule {
        self.rule
    }

    /// The accepted result, if there is one.
    pub fn accepted(&self) -> Option<&Tally<'a>> {
        self.tallies.first().filter(|_| self.status == Status::Accepted)
    }

    /// Every result with counted votes, the one closest to a quorum first.
    pub fn tallies(&self) -> &[Tally<'a>] {
        &self.tallies
    }

    /// The votes that do not count, each with the reason.
    pub fn uncounted(&self) -> &[(Discount, Vote)] {
        &self.uncounted
    }

    /// How many more operators the leading result needs.
    pub fn missing(&self) -> u64 {
        self.rule.missing(&self.tallies.first().map(Tally::operators).unwrap_or_default())
    }

    /// Whether the output could yet be accepted if the `awaited` operators all voted one way.
    pub fn is_reachable(&self, awaited: &BTreeSet<&str>) -> bool {
        let with_awaited =
            |tally: &Tally| self.rule.is_met(&tally.operators().union(awaited).copied().collect());
        let sound = |index: usize| self.dissent_allowed(index) && self.quorums().all(|other| other == index);
        let could_win = |(index, tally)| with_awaited(tally) && sound(index);
        self.tallies.iter().enumerate().any(could_win) || (self.rule.is_met(awaited) && sound(usize::MAX))
    }

    fn quorums(&self) -> impl Iterator<Item = usize> {
        (0..self.tallies.len()).filter(|index| self.rule.is_met(&self.tallies[*index].operators()))
    }

    /// Whether few enough operators voted for results other than the one at `index`.
    fn dissent_allowed(&self, index: usize) -> bool {
        self.rule.max_dissent().is_none_or(|limit| {
            let others = self.tallies.iter().enumerate().filter(|(other, _)| *other != index);
            others.flat_map(|(_, tally)| tally.operators()).collect::<BTreeSet<_>>().len() <= limit as usize
        })
    }
}

impl Trust {
    /// The verdict on an output.
    pub fn verdict(&self, out: &StorePath, evidence: &impl Evidence) -> Result<Verdict<'_>, ReadError> {
        self.count(out, evidence.votes(out.digest())?, evidence)
    }

    /// The accepted output with this hash part, which is all that Nix gives when it asks.
    ///
    /// Names choose rules, so an operator that a package rule trusts alone could claim any hash
    /// part under that package's name. What the main rule accepts therefore comes first.
    pub fn accepted(&self, out: Digest, evidence: &impl Evidence) -> Result<Option<Tally<'_>>, ReadError> {
        self.accepted_among(evidence.votes(out)?, evidence)
    }

    /// The same, for a caller that has read [`Evidence::votes`] already.
    pub fn accepted_among(
        &self,
        votes: Vec<Vote>,
        evidence: &impl Evidence,
    ) -> Result<Option<Tally<'_>>, ReadError> {
        let mut by_path: BTreeMap<StorePath, Vec<Vote>> = BTreeMap::new();
        for vote in votes {
            by_path.entry(vote.contents().out().clone()).or_default().push(vote);
        }
        let (mut by_main, mut by_package) = (Vec::new(), Vec::new());
        for (path, votes) in by_path {
            let verdict = self.count(&path, votes, evidence)?;
            let found = if verdict.rule.package().is_none() { &mut by_main } else { &mut by_package };
            found.extend(verdict.tallies.into_iter().next().filter(|_| verdict.status == Status::Accepted));
        }
        let mut found = if by_main.is_empty() { by_package } else { by_main };
        Ok(found.pop().filter(|_| found.is_empty()))
    }

    fn count(
        &self,
        out: &StorePath,
        mut votes: Vec<Vote>,
        evidence: &impl Evidence,
    ) -> Result<Verdict<'_>, ReadError> {
        let rule = self.policy().rule_for(out.name());
        let seats = rule.operators();
        let (mut tallies, mut uncounted) = (Vec::<Tally>::new(), Vec::new());
        votes.retain(|vote| vote.contents().out() == out);
        votes.sort_by(|a, b| {
            (a.contents(), a.signer(), a.position()).cmp(&(b.contents(), b.signer(), b.position()))
        });
        for vote in votes {
            match self.weigh(vote.signer(), vote.position(), evidence)? {
                Err(discount) => uncounted.push((discount, vote)),
                Ok(operator) if !seats.contains(&operator) => uncounted.push((Discount::OutsideRule, vote)),
                Ok(operator) => {
                    match tallies.last_mut().filter(|tally| tally.contents() == vote.contents()) {
                        Some(tally) => tally.votes.push((operator, vote)),
                        None => tallies.push(Tally { votes: vec![(operator, vote)] }),
                    }
                }
            }
        }
        tallies.iter_mut().for_each(|tally| tally.votes.sort_by_key(|(operator, _)| *operator));
        tallies.sort_by_cached_key(|tally| {
            let operators = tally.operators();
            (rule.missing(&operators), std::cmp::Reverse(operators.len()))
        });
        let mut verdict = Verdict { status: Status::Unknown, rule, tallies, uncounted };
        verdict.status = match (verdict.tallies.len(), verdict.quorums().count()) {
            (0, _) => Status::Unknown,
            (1, 0) => Status::Pending,
            (_, 1) if verdict.dissent_allowed(0) => Status::Accepted,
            _ => Status::Disputed,
        };
        Ok(verdict)
    }
}
