//! x

pub use crate::{
    db::{DatabaseReport, LogReport},
    requests::{BuilderProgress, Progress, Setback},
    verdicts::{
        Audit, Audited, BuilderStatus, CacheDifference, CacheStatus, Cause, DeepReport, Difference,
        Exception, FailureReport, Finding, NodeStatus, OutputReport, PeerStatus, ProofReport, Root,
        RuleReport, SignatureReport, SignerStatus, TrustReport, Version, VoteKind, VoteReport, verify_proof,
    },
};
