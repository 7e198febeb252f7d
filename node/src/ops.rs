//! x

pub use crate::{
    builder::{JobReport, JobSource, JobState},
    client::{Diagnosis, Invite, Joining, Newcomer, Severity},
};
