//! A policy as it applies, for people and programs.

use attest_protocol::{
    KeyId, PublicKey,
    trust::{Ledger, Policy, Trust},
};
use serde::{Deserialize, Serialize};

use crate::db::Db;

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
    /// The user trusts only so many of them.
    pub until: Option<u64>,
    /// The key is revoked, and stands by only so many.
    pub keep: Option<u64>,
    /// Whether it forked its log.
    pub convicted: bool,
    /// The key that it took over from.
    pub predecessor: Option<PublicKey>,
}

impl TrustReport {
    /// A policy as written, knowing nothing of what its signers have since done.
    pub fn of_policy(policy: Policy) -> anyhow::Result<Self> {
        Ok(Self::new(&Trust::new(policy, &Ledger::default())?, None))
    }

    pub(crate) fn new(trust: &Trust, db: Option<&Db>) -> Self {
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
            entries: db.map(|db| db.log(signer.key.id()).size()),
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
            url: cache.url.clone(),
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
        }
    }
}

/// A key with its name, if the policy gives it one.
pub(crate) fn spell(trust: &Trust, key: KeyId) -> String {
    trust.signer(key).map_or_else(|| format!("unlisted:{key}"), |signer| signer.key.to_string())
}
