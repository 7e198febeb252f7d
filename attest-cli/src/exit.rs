//! The exit codes.

use attest_node::reports::OutputReport;
use attest_protocol::trust::{Confirmation, Status};

/// Code 2 is clap's own, for a wrong command line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Undecided = 3,
    Disputed = 4,
}

impl Exit {
    /// The worst of some verdicts.
    pub(crate) fn of(results: &[OutputReport]) -> Self {
        let code = |result: &OutputReport| match result.status {
            _ if result.confirmation == Some(Confirmation::Contradicted)
                && !result.served
                && !result.proves_itself =>
            {
                Self::Disputed
            }
            _ if result.copy_differs() => Self::Disputed,
            Status::Accepted => Self::Done,
            Status::Disputed => Self::Disputed,
            Status::Pending | Status::Unknown => Self::Undecided,
        };
        results.iter().map(code).max().unwrap_or(Self::Undecided)
    }
}
