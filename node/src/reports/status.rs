//! The state of a node and of its policy.

use attest_protocol::{
    PublicKey,
    nix::StorePath,
    trust::{Ledger, Policy, Trust},
};
use serde::{Deserialize, Serialize};

use crate::{home::Identity, storage::Storage};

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

    pub(crate) fn new(trust: &Trust, storage: Option<&Storage>) -> Self {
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
            entries: storage.map(|storage| storage.log(signer.key.id()).size()),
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
        Self { rules: rules.collect(), deep: trust.policy().deep(), signers, doubled: doubled.collect() }
    }
}
