//! The verdict on one attribute of a flake, by the same counting as for an output.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use super::{Discount, Evidence, Rule, Status, Trust};
use crate::{
    KeyId, ReadError,
    flake::{Answer, Attribute, Pin, Question},
    nix::Digest,
    record::{Evaluation, Outcome},
};

/// Evidence that includes evaluations.
pub trait Evaluations: Evidence {
    /// The evaluations filed under one of [`Pin::anchors`] and an [`Attribute::digest`]: the first
    /// [`VOTES_PER_SIGNER`](crate::limits::VOTES_PER_SIGNER) of each signer, in any order.
    fn evaluations(&self, flake: Digest, attribute: Digest) -> Result<Vec<Ballot>, ReadError>;

    /// Those of them that are of this very flake and attribute, in the order of the logs.
    fn ballots(&self, flake: &Pin, attribute: &Attribute) -> Result<Vec<Ballot>, ReadError> {
        let Some(anchor) = flake.anchors().next() else { return Ok(Vec::new()) };
        let mut ballots = self.evaluations(anchor, attribute.digest())?;
        ballots.retain(|it| flake.covers(&it.evaluation.flake) && it.evaluation.attribute == *attribute);
        ballots.sort_by_key(|ballot| (ballot.signer, ballot.position));
        Ok(ballots)
    }
}

/// An evaluation with its place.
#[derive(Debug, Clone)]
pub struct Ballot {
    /// Who signed it.
    pub signer: KeyId,
    /// Where it stands in the signer's log.
    pub position: u64,
    /// What it says.
    pub evaluation: Evaluation,
}

/// All that is known of one attribute under one policy.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct EvaluationVerdict<'a> {
    /// The outcome.
    pub status: Status,
    /// The rule that was applied.
    pub rule: &'a Rule,
    /// The counted votes with their operators, by result, the one closest to a quorum first.
    pub tallies: Vec<Vec<(&'a str, Ballot)>>,
    /// The votes that do not count, each with the reason.
    pub uncounted: Vec<(Discount, Ballot)>,
}

impl EvaluationVerdict<'_> {
    /// The result that is closest to a quorum.
    pub fn leading(&self) -> Option<&Outcome> {
        self.tallies.first()?.first().map(|(_, ballot)| &ballot.evaluation.outcome)
    }

    /// How many more operators the leading result needs.
    pub fn missing(&self) -> u64 {
        self.rule.missing(&operators(self.tallies.iter().take(1).flatten()))
    }

    /// The verdict without its votes.
    pub fn answer(&self, attribute: Attribute) -> Answer {
        let outcome = self.leading().filter(|_| self.status == Status::Accepted).cloned();
        Answer { attribute, status: self.status, outcome }
    }
}

fn operators<'a: 'b, 'b>(votes: impl IntoIterator<Item = &'b (&'a str, Ballot)>) -> BTreeSet<&'a str> {
    votes.into_iter().map(|(operator, _)| *operator).collect()
}

impl Trust {
    /// The verdict on one attribute.
    ///
    /// The attribute's name chooses the rule, since the asker gives that. The name in a result is
    /// its voter's word, and would let a voter choose the rule that suits it.
    pub fn evaluation(
        &self,
        flake: &Pin,
        attribute: &Attribute,
        evidence: &impl Evaluations,
    ) -> Result<EvaluationVerdict<'_>, ReadError> {
        let rule = self.policy().rule_for_attribute(attribute);
        let seats = rule.operators();
        let (mut tallies, mut uncounted) = (Vec::<Vec<(&str, Ballot)>>::new(), Vec::new());
        for ballot in evidence.ballots(flake, attribute)? {
            let agrees =
                |tally: &&mut Vec<(_, Ballot)>| tally[0].1.evaluation.outcome == ballot.evaluation.outcome;
            match self.weigh(ballot.signer, ballot.position, evidence)? {
                Err(discount) => uncounted.push((discount, ballot)),
                Ok(operator) if !seats.contains(&operator) => uncounted.push((Discount::OutsideRule, ballot)),
                Ok(operator) => match tallies.iter_mut().find(agrees) {
                    Some(tally) => tally.push((operator, ballot)),
                    None => tallies.push(vec![(operator, ballot)]),
                },
            }
        }
        tallies.iter_mut().for_each(|tally| tally.sort_by_key(|(operator, _)| *operator));
        tallies
            .sort_by_cached_key(|tally| (rule.missing(&operators(tally)), Reverse(operators(tally).len())));
        let mut opposing =
            Vec::from_iter(tallies.iter().map(|it| (&it[0].1.evaluation.outcome, operators(it))));
        for (_, ballot) in uncounted.iter().filter(|(why, _)| *why == Discount::SetAside) {
            let Some(operator) = self.aside_among(ballot.signer, &seats) else { continue };
            match opposing.iter_mut().find(|(outcome, _)| **outcome == ballot.evaluation.outcome) {
                Some((_, operators)) => _ = operators.insert(operator),
                None => opposing.push((&ballot.evaluation.outcome, [operator].into())),
            }
        }
        let rivals = opposing.iter().skip(1).map(|(_, operators)| operators.clone());
        let wins = tallies.first().is_some_and(|first| rule.is_met(&operators(first)))
            && rule.tolerates(rivals, &self.lost_among(&seats));
        let status = match opposing.len() {
            _ if wins => Status::Accepted,
            0 => Status::Unknown,
            1 => Status::Pending,
            _ => Status::Disputed,
        };
        Ok(EvaluationVerdict { status, rule, tallies, uncounted })
    }

    /// What the evaluations say to a question: one answer, or with `*` one for each member.
    pub fn answers(
        &self,
        question: &Question,
        evidence: &impl Evaluations,
    ) -> Result<Vec<Answer>, ReadError> {
        question.selector.resolve(&question.system, |attribute| {
            Ok(self.evaluation(&question.flake, &attribute, evidence)?.answer(attribute))
        })
    }

    /// The entries that an honest proof of [`Self::answers`] holds: every vote that was looked at,
    /// with its retraction and the revocations that bear on its signer.
    pub fn needed_evaluations(
        &self,
        question: &Question,
        evidence: &impl Evaluations,
    ) -> Result<BTreeSet<(KeyId, u64)>, ReadError> {
        let mut places = BTreeMap::new();
        question.selector.resolve(&question.system, |attribute| {
            for Ballot { signer, position, .. } in evidence.ballots(&question.flake, &attribute)? {
                places.insert((signer, position), evidence.retraction(signer, position)?);
            }
            Ok::<_, ReadError>(self.evaluation(&question.flake, &attribute, evidence)?.answer(attribute))
        })?;
        let revocations =
            self.revocations_behind(places.keys().map(|(signer, _)| *signer).collect(), evidence)?;
        let retractions = places.iter().filter_map(|((signer, _), at)| Some((*signer, (*at)?)));
        Ok(places.keys().copied().chain(retractions).chain(revocations).collect())
    }
}
