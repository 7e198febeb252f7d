//! The order in which the backlog is built.

use anyhow::Result;
use attest_protocol::trust::Status;

use super::{Deferred, Items, Parts};

impl Items<'_> {
    /// Everything in the order of its turn, with the votes that it lacks. The hook's come first,
    /// before the garbage collector takes them; then those closest to a quorum; the accepted last.
    pub(in crate::builder) fn ranked(self) -> Result<Vec<(Deferred, Option<u64>)>> {
        let (parts, all) = (self.parts, self.all()?);
        drop(self);
        let mut ranked: Vec<_> = all.into_iter().map(|item| (item.missing(parts), item)).collect();
        ranked
            .sort_by_key(|(missing, item)| (item.release.is_some(), missing.unwrap_or(u64::MAX), item.order));
        Ok(ranked.into_iter().map(|(missing, item)| (item, missing)).collect())
    }
}

impl Deferred {
    /// How many more operators its quorum needs under this node's policy. None once it is accepted.
    fn missing(&self, parts: &Parts) -> Option<u64> {
        parts.logs.read(|trust, db| {
            let verdict = trust.verdict(self.outputs.first()?, db).ok()?;
            (verdict.status() != Status::Accepted).then(|| verdict.missing())
        })
    }
}
