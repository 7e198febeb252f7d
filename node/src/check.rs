//! x

pub use crate::client::check::{CheckOptions, CheckReport, Checked, Event, Finding, Signing, check};
