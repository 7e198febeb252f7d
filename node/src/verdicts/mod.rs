//! Reading the logs: what may be served, and what commands report. The public types are the JSON that
//! `--json` prints, so they only gain fields.

mod audit;
mod catalog;
mod diff;
pub(crate) mod evaluation;
mod exceptions;
mod failures;
mod floating;
mod obstacle;
mod output;
pub(crate) mod packages;
mod policy;
mod proof;
pub(crate) mod search;
mod sweep;
mod targets;
mod voters;
mod walks;

use std::sync::Arc;

pub use self::{
    audit::{Audit, Audited, Finding},
    diff::{CacheDifference, Cause, Difference, Root, Version},
    evaluation::{EvaluationReport, EvaluationVote},
    exceptions::Exception,
    obstacle::{FailedDependency, Obstacle, Requested, Unbuilt},
    output::{
        CopyState, DeepReport, FailureReport, LocalCopy, OutputReport, SignatureReport, VoteKind, VoteReport,
    },
    policy::{CacheStatus, RuleReport, SignerStatus, TrustReport},
    search::Hit,
};
pub(crate) use self::{
    catalog::{Accepted, Backing, Catalog, Lookup, Offered, Servable, Wanted},
    evaluation::Found,
    floating::floating_votes,
    output::{Subject, report},
    packages::reports,
    policy::spell,
    sweep::Sweeper,
    voters::{Voters, signatures_in},
    walks::Walks,
};
use crate::{base::Metrics, logs::Logs, nix::Nix};

/// Answers questions about paths. Every method blocks.
pub(crate) struct Reporter {
    logs: Arc<Logs>,
    nix: Nix,
    voters: Arc<Voters>,
    catalog: Arc<Catalog>,
    metrics: Arc<Metrics>,
}

impl Reporter {
    pub(crate) fn new(
        logs: Arc<Logs>,
        nix: Nix,
        voters: Arc<Voters>,
        catalog: Arc<Catalog>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { logs, nix, voters, catalog, metrics }
    }
}
