//! What commands report. These types are the JSON that `--json` prints, so they only gain fields.

mod audit;
mod diff;
pub(crate) mod evaluation;
mod exceptions;
mod floating;
mod output;
mod policy;
mod proof;
pub(crate) mod search;
mod targets;
pub(crate) mod voters;

use std::sync::Arc;

pub use self::{
    audit::{Audit, Audited, Finding},
    diff::{CacheDifference, Cause, Difference, Root, Version},
    evaluation::{EvaluationReport, EvaluationVote},
    exceptions::Exception,
    output::{DeepReport, FailureReport, OutputReport, SignatureReport, VoteKind, VoteReport},
    policy::{BuilderStatus, CacheStatus, NodeStatus, PeerStatus, RuleReport, SignerStatus, TrustReport},
    proof::{ProofReport, verify_proof},
    search::Hit,
};
pub(crate) use self::{
    evaluation::{Found, found, reports},
    output::{Subject, report},
    voters::{Voters, signatures_in},
};
use crate::{base::Metrics, logs::Logs, nars::Cache, nix::Nix};

/// Answers questions about paths. Every method blocks.
pub(crate) struct Reporter {
    pub logs: Arc<Logs>,
    pub nix: Nix,
    pub voters: Arc<Voters>,
    pub cache: Arc<Cache>,
    pub metrics: Arc<Metrics>,
}
