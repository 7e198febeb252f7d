//! Tests of the test tools themselves, and of the source's structure.

#![expect(clippy::unwrap_used, reason = "the helpers of tests fail as tests do")]

mod imports;
mod simulator;
mod system;
