//! Why an output is not accepted, beyond what its votes show.

use attest_protocol::{
    log::Hash,
    nix::StorePath,
    trust::{Discount, Rule, Trust, Verdict},
};
use serde::{Deserialize, Serialize};

/// What keeps an output from a quorum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    /// Its rule names no operator.
    NobodyTrusted,
    /// Even if all builders that can vote agreed, they would be too few.
    TooFewOperators,
    /// Builders that have yet to vote could make a quorum.
    VotesMissing,
    /// Votes on it are in a log that is set aside.
    SetAside,
    /// The votes differ, and those that are still to come cannot settle that.
    NoAgreement,
    /// A result has a quorum, and so has another.
    RivalQuorum,
    /// A result has a quorum, and dissent is over the rule's `max_dissent`.
    Opposed,
    /// The output is accepted, and not with the `$cas` that was asked about.
    OtherCas,
}

/// What has become of this node's latest request for an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Requested {
    /// The request's id.
    pub request: Hash,
    /// The builders that have it in work.
    pub working: Vec<String>,
    /// The builders that gave no vote. This is only their word, and is not signed.
    pub unbuilt: Vec<Unbuilt>,
}

/// Why one builder gave no vote.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unbuilt {
    /// The name of its key.
    pub builder: String,
    /// Whether the build, or one that it needs, failed. Otherwise the builder refused.
    pub failed: bool,
    /// Why.
    pub reason: String,
}

/// A derivation that an output is built from, and whose build is known to fail.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailedDependency {
    /// The derivation.
    pub drv: StorePath,
    /// The keys, as `name:base64`, that signed a failure of it.
    pub signers: Vec<String>,
}

impl Obstacle {
    /// For a verdict that is not `accepted`. `silent` are the rule's operators without a vote.
    pub(super) fn of(trust: &Trust, verdict: &Verdict, silent: &[String]) -> Self {
        match verdict.missing() {
            0 => Self::of_opposition(verdict.rule()),
            _ if verdict.uncounted().iter().any(|(why, _)| *why == Discount::SetAside) => Self::SetAside,
            _ if verdict.is_reachable(&builders(trust, silent)) => Self::VotesMissing,
            _ if verdict.results().len() > 1 => Self::NoAgreement,
            _ => Self::of_rule(verdict.rule()),
        }
    }

    /// The same from the count alone, for a floating output.
    pub(super) fn by_count(trust: &Trust, missing: u64, silent: &[String], is_disputed: bool) -> Self {
        match missing {
            0 => Self::of_opposition(trust.policy().rule_for("")),
            _ if builders(trust, silent).len() as u64 >= missing => Self::VotesMissing,
            _ if is_disputed => Self::NoAgreement,
            _ => Self::of_rule(trust.policy().rule_for("")),
        }
    }

    fn of_opposition(rule: &Rule) -> Self {
        if rule.max_dissent().is_some() { Self::Opposed } else { Self::RivalQuorum }
    }

    fn of_rule(rule: &Rule) -> Self {
        if rule.operators().is_empty() { Self::NobodyTrusted } else { Self::TooFewOperators }
    }
}

/// Those of some operators that can still sign a build. A cache cannot be asked for one.
fn builders<'a>(trust: &Trust, operators: &'a [String]) -> std::collections::BTreeSet<&'a str> {
    let able = trust.signers().filter(|signer| signer.can_vote()).filter_map(|it| it.operator.as_ref());
    let able: std::collections::BTreeSet<_> = able.collect();
    operators.iter().filter(|name| able.contains(name)).map(String::as_str).collect()
}
