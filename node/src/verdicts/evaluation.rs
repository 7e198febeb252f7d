//! The verdict on one attribute, for people and programs.

use anyhow::Result;
use attest_protocol::{
    ReadError,
    flake::{Answer, Attribute, Pin, Question},
    record::{Outcome, Package},
    text,
    trust::{Ballot, EvaluationVerdict, Evaluations, Status, Trust},
};
use serde::{Deserialize, Serialize};

use super::policy::spell;

/// How an attribute of a flake came to mean a derivation.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EvaluationReport {
    /// The flake, by its revision or hash, or as typed if it has none.
    pub flake: String,
    /// The attribute's whole path.
    pub attribute: String,
    /// The verdict on builders' evaluations of it.
    pub status: Status,
    /// Whether this machine's own evaluation stands in for an accepted one.
    pub local: bool,
    /// The package's name.
    pub name: Option<String>,
    /// Its description.
    pub description: Option<String>,
    /// The votes that count, the leading result's first, and then those that do not.
    pub votes: Vec<EvaluationVote>,
    /// How many more operators the leading result needs.
    pub missing: u64,
    /// The rule that applied, in words.
    pub rule: String,
}

/// One signer's word on an attribute.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EvaluationVote {
    /// The key, as `name:base64`.
    pub signer: String,
    /// Whom it votes for.
    pub operator: Option<String>,
    /// The derivation that it got, or what else, in words.
    pub result: String,
    /// Whether that is the leading result.
    pub leading: bool,
    /// Where the evaluation stands in its log.
    pub position: u64,
    /// The Nix version that it names.
    pub nix: String,
    /// Why it does not count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discount: Option<String>,
}

/// An attribute with what it is, if that is accepted or was evaluated here.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Found {
    pub attribute: Attribute,
    pub outcome: Option<Outcome>,
    pub report: EvaluationReport,
}

impl Found {
    pub(crate) fn new(trust: &Trust, flake: &Pin, answer: Answer, verdict: &EvaluationVerdict) -> Self {
        let vote = |ballot: &Ballot, discount: Option<String>| EvaluationVote {
            signer: spell(trust, ballot.signer),
            operator: trust.signer(ballot.signer).and_then(|signer| signer.operator.clone()),
            result: in_words(&ballot.evaluation.outcome),
            leading: Some(&ballot.evaluation.outcome) == verdict.leading(),
            position: ballot.position,
            nix: text::one_line(&ballot.evaluation.nix),
            discount,
        };
        let counted = verdict.tallies.iter().flatten().map(|(_, ballot)| vote(ballot, None));
        let uncounted = verdict.uncounted.iter().map(|(why, ballot)| vote(ballot, Some(why.to_string())));
        let mut found = Self::unattested(&flake.to_string(), answer.attribute);
        found.report.votes = counted.chain(uncounted).collect();
        found.report.status = answer.status;
        (found.report.missing, found.report.rule) = (verdict.missing(), verdict.rule.to_string());
        found.settle(answer.outcome)
    }

    /// An attribute that no one has voted on.
    pub(crate) fn unattested(flake: &str, attribute: Attribute) -> Self {
        let report = EvaluationReport {
            flake: text::one_line(flake),
            attribute: attribute.to_string(),
            status: Status::Unknown,
            local: false,
            name: None,
            description: None,
            votes: Vec::new(),
            missing: 0,
            rule: String::new(),
        };
        Self { attribute, outcome: None, report }
    }

    /// The same, with what this machine made of it.
    pub(crate) fn locally(mut self, outcome: Option<Outcome>) -> Self {
        self.report.local = true;
        self.settle(outcome)
    }

    fn settle(mut self, outcome: Option<Outcome>) -> Self {
        self.outcome = outcome;
        if let Some(package) = self.outcome.as_ref().and_then(Outcome::package) {
            self.report.name = Some(text::one_line(&package.name));
            self.report.description = package.description.as_deref().map(text::one_line);
        }
        self
    }

    pub(crate) fn package(&self) -> Option<&Package> {
        self.outcome.as_ref()?.package()
    }

    /// Whether some builder found that it is missing or throws.
    pub(crate) fn is_lacking(&self) -> bool {
        let words = [Outcome::Missing, Outcome::Broken].map(|outcome| in_words(&outcome));
        self.report.votes.iter().any(|vote| words.contains(&vote.result))
    }

    /// Whether more votes, or an evaluation here, could give it a meaning.
    pub(crate) fn is_open(&self) -> bool {
        self.outcome.is_none() && self.report.status != Status::Disputed
    }
}

fn in_words(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Package(package) => package.drv.to_string(),
        Outcome::Missing => "no such attribute".to_owned(),
        Outcome::Broken => "an error".to_owned(),
        Outcome::Other(names) => format!("no derivation, but {} attributes", names.len()),
    }
}

/// What the entries say to a question.
pub(crate) fn found(
    trust: &Trust,
    evidence: &impl Evaluations,
    question: &Question,
) -> Result<Vec<Found>, ReadError> {
    let with_votes = |answer: Answer| {
        let verdict = trust.evaluation(&question.flake, &answer.attribute, evidence)?;
        Ok(Found::new(trust, &question.flake, answer, &verdict))
    };
    trust.answers(question, evidence)?.into_iter().map(with_votes).collect()
}
