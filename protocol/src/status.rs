//! The four states of a verdict, on an output or on an evaluation.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What the votes on an output amount to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// Exactly one result has a quorum, and dissent is within the policy's limit.
    Accepted,
    /// Results differ, and none is accepted.
    Disputed,
    /// Too few votes, all alike.
    Pending,
    /// No votes.
    Unknown,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Accepted => "accepted",
            Self::Disputed => "disputed",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
        })
    }
}
