//! A policy as it applies, for people and programs.

use attest_protocol::{
    KeyId, PublicKey,
    sync::Doubt,
    trust::{CacheVoter, Ledger, Policy, Trust},
};
use serde::{Deserialize, Serialize};

use crate::logs::Logs;

/// A policy as it applies.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrustReport {
    /// The main rule, then the package rules.
    pub rules: Vec<RuleReport>,
    /// Whether only deeply accepted outputs are served.
    pub deep: bool,
    /// Every followed key.
    pub signers: Vec<SignerStatus>,
    /// Parties that vote under two names, since a key and its successor have different operators.
    pub doubled: Vec<String>,
    /// The keys of binary caches, in order of priority.
    #[serde(default)]
    pub caches: Vec<CacheStatus>,
    /// Whether a path without a quorum is served on a cache's signature, unless it is contradicted.
    #[serde(default)]
    pub serves_unconfirmed: bool,
    /// The seconds after which a log without a newer signed time is set aside.
    pub max_age: Option<u64>,
}

/// One key of a binary cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// Where it is asked.
    pub url: String,
    /// The key.
    pub key: PublicKey,
    /// Whom it votes for.
    pub operator: String,
    /// Its place in Nix's order, where a lower number comes first.
    pub priority: u32,
    /// Whether its signatures count. They do not if they repeat another voter's word.
    pub votes: bool,
    /// Why it last gave no vote, if a running node was asked and it has given none since.
    pub problem: Option<String>,
}

/// One rule of a policy.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RuleReport {
    /// Its package pattern, unless it is the main rule.
    pub package: Option<String>,
    /// Who must agree, in words.
    pub rule: String,
    /// Every operator in it.
    pub operators: Vec<String>,
    /// How many operators may disagree.
    pub max_dissent: Option<u32>,
    /// The fewest operators who could together fool this node, or `None` if no quorum can be reached.
    pub weakest_quorum: Option<Vec<String>>,
}

/// One followed key.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignerStatus {
    /// The key.
    pub key: PublicKey,
    /// Whom it votes for, unless it is follow-only.
    pub operator: Option<String>,
    /// Entries held of its log, if a running node was asked.
    pub entries: Option<u64>,
    /// The position from which none of them has been pruned.
    pub whole_from: Option<u64>,
    /// The user trusts only so many of them.
    pub until: Option<u64>,
    /// The key is revoked, and stands by only so many.
    pub keep: Option<u64>,
    /// Whether it forked its log.
    pub convicted: bool,
    /// The key that it took over from.
    pub predecessor: Option<PublicKey>,
    /// The fewest entries that its log is known to have, if a running node was asked.
    pub known_entries: Option<u64>,
    /// Seconds since it last signed the time with a checkpoint that is held.
    pub age: Option<u64>,
    /// Why its votes are set aside.
    pub set_aside: Option<Doubt>,
}

impl TrustReport {
    /// A policy as written, knowing nothing of what its signers have since done.
    pub fn of_policy(policy: Policy) -> anyhow::Result<Self> {
        Ok(Self::new(&Trust::new(policy, &Ledger::default())?, None))
    }

    /// What to do about a rule that cannot be met.
    pub fn remedy(&self, rule: &RuleReport) -> String {
        let builds =
            |name: &String| self.signers.iter().any(|it| it.operator.as_ref() == Some(name) && it.can_vote());
        let caches = |name: &String| self.caches.iter().any(|it| it.operator == *name && it.votes);
        let pair = "run `attest invite --pair` on a builder, and then here the command that it prints";
        match rule.operators.iter().filter(|name| builds(name) || caches(name)).count() {
            0 => pair.to_owned(),
            _ if rule.package.is_some() || rule.rule.matches(" of ").count() > 1 => {
                "trust more operators, or lower that rule's quorum in policy.toml".to_owned()
            }
            able => {
                format!("to add an operator, {pair}; or lower the quorum with `attest trust quorum {able}`")
            }
        }
    }

    pub(crate) fn new(trust: &Trust, logs: Option<&Logs>) -> Self {
        let able = trust.able_operators();
        let rules = trust.policy().rules().map(|rule| RuleReport {
            package: rule.package().map(attest_protocol::text::one_line),
            rule: rule.to_string(),
            operators: rule.operators().into_iter().map(str::to_owned).collect(),
            max_dissent: rule.max_dissent(),
            weakest_quorum: rule.smallest(&able).map(|names| names.into_iter().map(str::to_owned).collect()),
        });
        let signers = trust.signers().map(|signer| SignerStatus {
            key: signer.key.clone(),
            operator: signer.operator.clone(),
            entries: logs.map(|logs| logs.db().log(signer.key.id()).size()),
            whole_from: logs.map(|logs| logs.db().log(signer.key.id()).whole_from()),
            known_entries: logs.map(|logs| logs.extent(signer.key.id()).known()),
            age: logs.and_then(|logs| logs.age(signer.key.id())),
            set_aside: signer.set_aside,
            until: signer.until,
            keep: signer.keep,
            convicted: signer.convicted,
            predecessor: signer.predecessor.and_then(|key| Some(trust.signer(key)?.key.clone())),
        });
        let mut signers: Vec<_> = signers.collect();
        signers.sort_by_key(|signer| {
            (signer.operator.is_none(), signer.operator.clone(), signer.predecessor.is_some())
        });
        let doubled = trust.signers().filter_map(|old| {
            let new = trust.signer(old.successor?)?;
            let (was, is) = (old.operator.as_ref()?, new.operator.as_ref()?);
            (was != is).then(|| {
                format!(
                    "`{was}` handed its key over to `{is}`, so one party has two votes; run `attest trust add {} --operator {was}`",
                    new.key
                )
            })
        });
        let caches = trust.policy().caches().iter().map(|cache| CacheStatus {
            url: crate::home::hide_login(&cache.url),
            key: cache.key.clone(),
            operator: cache.operator.clone(),
            priority: cache.priority,
            votes: trust.caches().any(|counted| counted == cache),
            problem: None,
        });
        Self {
            rules: rules.collect(),
            deep: trust.policy().deep(),
            signers,
            doubled: doubled.collect(),
            caches: caches.collect(),
            serves_unconfirmed: trust.policy().serves_unconfirmed(),
            max_age: trust.policy().max_age().map(|age| age.as_secs()),
        }
    }
}

impl SignerStatus {
    fn can_vote(&self) -> bool {
        !self.convicted && self.keep.is_none() && self.until.is_none()
    }

    /// Commands refuse a node's cache key as a signer, and an editor does not.
    pub(crate) fn cache_key_problem(&self) -> Option<String> {
        let (key, name) = (&self.key, self.key.name().strip_suffix(CacheVoter::NODE_SUFFIX)?);
        (self.entries == Some(0)).then(|| format!("{} is the cache key of {name}, which signs no builds; run `attest trust remove {key}`, and add the public key that `attest id` prints there", key.name()))
    }

    /// Why its votes are set aside and what ends that, if it has any votes.
    pub(crate) fn set_aside_problem(&self) -> Option<String> {
        let (key, held, known) = (&self.key, self.entries.unwrap_or(0), self.known_entries.unwrap_or(0));
        let why = match self.operator.as_ref().and(self.set_aside)? {
Doubt::Lost => format!("the database lost part of it, and has {held} of {known} entries, so what the rest could oppose is not served either; connect a peer that has it, or go on without the rest with `attest trust add {key} --until {held}`"),
Doubt::Forked => format!("its checkpoints are of two histories; run `attest trust remove {key}`"),
Doubt::Old if self.age.is_none() => "`max_age` is set, and no signed time of it has come; connect a peer that reaches its signer, which needs a current attest".to_owned(),
Doubt::Old => "it is older than `max_age`; connect a peer that reaches its signer".to_owned(),
Doubt::Predecessor => "the log of the key before it is set aside; see to that one".to_owned(),
_ => format!("only {held} of its {known} entries are here, and the rest may take votes back; keep a peer connected that has it"),
};
        Some(format!("the log of {} is set aside, because {why}", key.name()))
    }
}

/// A key with its name, if the policy gives it one or it is this node's.
pub(crate) fn spell(trust: &Trust, key: KeyId) -> String {
    trust.named(key).map_or_else(|| format!("unlisted:{key}"), ToString::to_string)
}
