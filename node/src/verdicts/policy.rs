//! The state of a node and of its policy.

use attest_protocol::{
    PublicKey,
    nix::StorePath,
    trust::{Ledger, Policy, Trust},
};
use serde::{Deserialize, Serialize};

use super::Reporter;
use crate::{db::Db, home::Identity};

/// Contradicted paths that get a line of their own among the problems.
const NAMED: usize = 10;

/// A running node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Who it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// Its Nix version.
    pub nix: String,
    /// The connected peers, then configured ones that are not.
    pub peers: Vec<PeerStatus>,
    /// Whom it trusts and follows.
    #[serde(flatten)]
    pub trust: TrustReport,
    /// Entries in its own log.
    pub own_entries: u64,
    /// Its builder, if it has one.
    pub builder: Option<BuilderStatus>,
    /// Its own requests that have not expired.
    pub open_requests: usize,
    /// The size of its database.
    pub disk_bytes: u64,
    /// What needs its operator.
    pub problems: Vec<String>,
    /// The paths whose bytes in a cache are contradicted by builds, and so withheld.
    #[serde(default)]
    pub contradicted: Vec<StorePath>,
}

/// One peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Where it is.
    pub address: String,
    /// Whether it is connected now.
    pub connected: bool,
    /// Its signing key, once it has said.
    pub key: Option<PublicKey>,
    /// Whether it takes builds.
    pub builder: bool,
    /// Why it is not connected.
    pub problem: Option<String>,
}

/// A builder's work.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BuilderStatus {
    /// Derivations that wait.
    pub queued: usize,
    /// Derivations being built.
    pub building: Vec<StorePath>,
    /// Keys on its allow list.
    pub allowed: Vec<PublicKey>,
}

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

impl Reporter {
    /// Fills in what is wrong with each cache, and returns all that needs the operator.
    pub(crate) fn cache_problems(
        &self,
        caches: &mut [CacheStatus],
        contradicted: &[StorePath],
    ) -> Vec<String> {
        let named = contradicted.iter().take(NAMED).map(|path| {
            format!("{path} is contradicted: builds agree with each other and not with the cache, whose bytes are withheld; run `attest diff {path}`")
        });
        let more = contradicted.len().checked_sub(NAMED).filter(|more| *more > 0);
        let more =
            more.map(|more| format!("{more} more paths are contradicted; `attest status --json` lists all"));
        let (mut problems, troubled) = (Vec::from_iter(named.chain(more)), self.voters.problems());
        for cache in caches {
            let (url, key) = (&cache.url, &cache.key);
            cache.problem = troubled.get(url).filter(|_| cache.votes).cloned();
            let problem = match &cache.problem {
                Some(problem) => format!(
                    "the cache {url} gave no vote: {problem}; check its URL and key with `attest trust show`"
                ),
                None if cache.votes => continue,
                None => format!(
                    "the cache key {} has no vote, because it repeats the word of a node, of this machine or of a key that no longer counts; run `attest trust remove {key}`",
                    key.name()
                ),
            };
            if !problems.contains(&problem) {
                problems.push(problem);
            }
        }
        problems
    }
}
