//! The verdict on one output.
//!
//! Votes agree on two levels. An [`Agreement`] is on the output's own bytes, and decides the status.
//! A [`Tally`] is on all of [`Contents`], `$cas` included, which also commits to the closure.

mod count;
mod offer;
mod opposition;
pub(super) mod realisation;

use std::collections::BTreeSet;

pub use self::offer::Offer;
use self::opposition::Absent;
use super::{CacheSignature, CacheVoter, Discount, Rule, Vote};
use crate::{nix::PathInfo, record::Contents, status::Status};

/// The counted builds that gave equal whole [`Contents`]. There is at least one.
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

/// The counted votes for the same own bytes. There is at least one. Its builds may differ in `$cas`.
#[derive(Debug, Clone)]
pub struct Agreement<'a> {
    info: PathInfo,
    built: Vec<(&'a str, Vote)>,
    signed: Vec<(&'a CacheVoter, CacheSignature)>,
}

impl<'a> Agreement<'a> {
    /// The path, NAR hash, size and references. It has no content address.
    pub fn info(&self) -> &PathInfo {
        &self.info
    }

    /// The builds that gave these bytes, with their operators.
    pub fn built(&self) -> &[(&'a str, Vote)] {
        &self.built
    }

    /// The caches that signed these bytes, in order of priority.
    pub fn signed(&self) -> &[(&'a CacheVoter, CacheSignature)] {
        &self.signed
    }

    /// Who stands behind it, each once.
    pub fn operators(&self) -> BTreeSet<&'a str> {
        let caches = self.signed.iter().map(|(cache, _)| cache.operator.as_str());
        self.built.iter().map(|(operator, _)| *operator).chain(caches).collect()
    }
}

/// All that is known of one output under one policy.
#[derive(Debug, Clone)]
pub struct Verdict<'a> {
    status: Status,
    rule: &'a Rule,
    results: Vec<Agreement<'a>>,
    tallies: Vec<Tally<'a>>,
    uncounted: Vec<(Discount, Vote)>,
    signatures: Vec<(&'a CacheVoter, CacheSignature)>,
    serves_unconfirmed: bool,
    /// The results once more, with the votes that are set aside, if there are any.
    with_set_aside: Option<Vec<Agreement<'a>>>,
    /// The rule's operators whose logs lost entries.
    lost: BTreeSet<&'a str>,
    /// The pruned votes of the rule's operators.
    absent: Vec<Absent<'a>>,
}

impl<'a> Verdict<'a> {
    /// The outcome, by the output's own bytes.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The rule that was applied.
    pub fn rule(&self) -> &'a Rule {
        self.rule
    }

    /// The accepted bytes, if there are any.
    pub fn accepted_bytes(&self) -> Option<&Agreement<'a>> {
        self.results.first().filter(|_| self.status == Status::Accepted)
    }

    /// The accepted result with its `$cas`, if a quorum of builds gave all of it, and no other quorum
    /// gave another `$cas`. An output can be accepted without this: see [`Self::accepted_bytes`].
    pub fn accepted(&self) -> Option<&Tally<'a>> {
        let bytes = self.accepted_bytes()?.info();
        let mut met = (self.tallies.iter())
            .filter(|tally| tally.contents().has_bytes(bytes) && self.rule.is_met(&tally.operators()));
        let tally = met.next().filter(|_| met.next().is_none())?;
        (!self.has_rival_cas(bytes, tally)).then_some(tally)
    }

    /// Every version of the bytes that has counted votes, the one closest to a quorum first.
    pub fn results(&self) -> &[Agreement<'a>] {
        &self.results
    }

    /// The counted builds by their whole contents, in the order of [`Self::results`], and within one of
    /// those the closest to a quorum first. Each is only its own voters' word.
    pub fn tallies(&self) -> &[Tally<'a>] {
        &self.tallies
    }

    /// The builds that do not count, each with the reason.
    pub fn uncounted(&self) -> &[(Discount, Vote)] {
        &self.uncounted
    }

    /// How many more builds would count, had they not been pruned.
    pub fn pruned(&self) -> usize {
        self.absent.len()
    }

    /// The signatures of trusted caches in order of priority, whether or not the rule has a seat for them.
    pub fn signatures(&self) -> &[(&'a CacheVoter, CacheSignature)] {
        &self.signatures
    }

    /// How many more operators the leading result needs.
    pub fn missing(&self) -> u64 {
        self.rule.missing(&self.results.first().map(Agreement::operators).unwrap_or_default())
    }

    /// Whether the output could yet be accepted if the `awaited` operators all voted one way.
    pub fn is_reachable(&self, awaited: &BTreeSet<&str>) -> bool {
        let with_awaited =
            |result: &Agreement| self.rule.is_met(&result.operators().union(awaited).copied().collect());
        let could_win = |result: &Agreement| with_awaited(result) && self.is_unopposed(Some(&result.info));
        self.results.iter().any(could_win) || (self.rule.is_met(awaited) && self.is_unopposed(None))
    }
}
