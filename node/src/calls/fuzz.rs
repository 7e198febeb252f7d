//! Any bytes as a line on the control socket.

#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use super::{AnyCall, CacheStats, CancelJobs, Query, wire::encode};
use crate::fuzz::Target;

pub(crate) const TARGET: Target = Target { name: "calls", seeds, run: |line| AnyCall::parse(line).is_some() };

/// Calls as this release writes them, and in the shorter form that the first release has.
fn seeds() -> Vec<Vec<u8>> {
    let path = format!("/nix/store/{}-p.drv", "1".repeat(32)).parse().unwrap();
    let written = [
        encode(&Query { targets: vec![path], deep: true }),
        encode(&CacheStats),
        encode(&CancelJobs(Some(vec!["p*".into()]))),
    ];
    let short = [r#""status""#, r#"{"store":"stats"}"#].map(str::to_owned);
    written.map(Result::unwrap).into_iter().chain(short).map(String::into_bytes).collect()
}
