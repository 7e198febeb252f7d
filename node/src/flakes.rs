//! x

pub use crate::{
    client::{Disputed, Exported, Submitted, Undecided},
    verdicts::{EvaluationReport, EvaluationVote, Hit},
};
