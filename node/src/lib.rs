//! The attest node: all the IO around the protocol's rules.
//!
//! A [`Home`] holds a node's settings, keys and data, [`run`] runs it, and a [`Client`] calls a
//! running one. The public modules only group types for callers. The code is in the private ones, which
//! `docs/architecture.md` describes.

mod aliases;
mod base;
mod bucket;
mod builder;
mod calls;
mod client;
mod contents;
mod db;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod home;
mod logs;
mod nars;
mod network;
mod nix;
mod published;
mod requests;
mod roots;
mod run;
mod serve;
mod upstream;
mod verdicts;

pub use self::{
    client::{Client, Comparison, NotRunning, cas},
    home::{Edit, Home, Identity, Init, read_policy},
    nix::{EvalOptions, changes::Change},
    run::run,
};

/// Rebuilding what is installed, with no home and no node.
pub mod check {
    pub use crate::client::check::{CheckOptions, CheckReport, Checked, Event, Finding, Signing, check};
}

/// What builders say that a flake's attributes mean.
pub mod flakes {
    pub use crate::{
        client::{Disputed, Exported, Submitted, Undecided},
        verdicts::{EvaluationReport, EvaluationVote, Hit},
    };
}

/// Invites and pairing, the doctor's findings, and a builder's jobs.
pub mod ops {
    pub use crate::{
        builder::{JobReport, JobSource, JobState},
        client::{Allowed, Diagnosis, Invite, Joining, LogCursor, Newcomer, Pairing, PairingCode, Severity},
    };
}

/// Watching flakes, publishing a log as files, and attesting a CI job's or a command's builds.
pub mod operators {
    pub use crate::{
        builder::watch::{
            Changes, Counts, Differing, RevisionReport, RevisionState, RevisionSummary, Unattested,
            WatchedFlake,
        },
        client::{
            RunReport,
            ci::{CiBuild, CiOptions, CiReport, CiResult, ci},
        },
        published::Published,
    };
}

/// What commands report. These types are the JSON that `--json` prints, so they only gain fields.
pub mod reports {
    pub use crate::{
        builder::MachineStatus,
        calls::{BuilderStatus, NodeStatus, PeerStatus},
        client::{ProofReport, verify_proof},
        db::{DatabaseReport, LogReport},
        requests::{BuilderProgress, Progress, RequestReport, RequestState, Setback},
        verdicts::{
            Audit, Audited, CacheDifference, CacheStatus, Cause, CopyState, DeepReport, Difference,
            Exception, FailedDependency, FailureReport, Finding, LocalCopy, Obstacle, OutputReport,
            Requested, Root, RuleReport, SignatureReport, SignerStatus, TrustReport, Unbuilt, Version,
            VoteKind, VoteReport,
        },
    };
}

/// From an ordinary Nix to a running node, and back.
pub mod setup {
    pub use crate::client::setup::{Change, Choices, Setup, Undo, Voter, nixos_lines};
}

/// Content-addressed builds, garbage collector roots, and the node's caches.
pub mod store {
    pub use crate::{
        base::CacheStats,
        calls::Caches,
        client::{
            BuildFailed, BuildOptions, BuildReport, CacheKind, Fetching, GcOptions, GcReport, How, Step,
            Tuning,
        },
    };
}

/// Asking a binary cache about itself, before it is trusted.
pub mod voters {
    pub use crate::{
        client::inspect,
        upstream::{BadUrl, Inspected, IsNode},
    };
}
