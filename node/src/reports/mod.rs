//! What commands report. These types are the JSON that `--json` prints, so they only gain fields.

mod audit;
mod diff;
mod floating;
mod output;
mod proof;
mod status;
mod targets;

use std::sync::Arc;

pub(crate) use self::output::{Subject, report, spell};
pub use self::{
    audit::{Audit, Audited, Finding},
    diff::{Cause, Difference, Root, Version},
    output::{DeepReport, FailureReport, OutputReport, VoteReport},
    proof::{ProofReport, verify_proof},
    status::{BuilderStatus, CacheStatus, NodeStatus, PeerStatus, RuleReport, SignerStatus, TrustReport},
};
use crate::{book::Book, cache::Cache, metrics::Metrics, nix::Nix, voters::Voters};
pub use crate::{
    requests::{BuilderProgress, Progress, Setback},
    storage::{DatabaseReport, LogReport},
};

/// Answers questions about paths. Every method blocks.
pub(crate) struct Reporter {
    pub book: Arc<Book>,
    pub nix: Nix,
    pub voters: Arc<Voters>,
    pub cache: Arc<Cache>,
    pub metrics: Arc<Metrics>,
}
