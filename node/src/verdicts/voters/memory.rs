//! Keeping signatures within `cache.signature_budget`. All of it blocks.

use anyhow::Result;
use attest_protocol::{
    nix::StorePath,
    trust::{CacheSignature, Evidence},
};

use super::Voters;
use crate::{
    base::clock,
    db::signatures::{Differing, Remembered, Unsurveyed},
};

/// Making room reads every signature, so it frees one part in this many at once.
const FREED_SHARE: u64 = 8;
/// A budget below this could forget a signature between asking for it and counting it.
const LEAST_BUDGET: u64 = 64 << 10;

impl Voters {
    /// Keeps a signature, in place of that key's earlier one for the path.
    pub(super) fn remember(&self, signature: CacheSignature) -> Result<()> {
        let (db, mut held) = (self.logs.db(), self.held.lock());
        let count = || db.list(&[]).map(|row| row.map(|it: Remembered| it.bytes())).sum::<Result<u64, _>>();
        let mut bytes = held.map_or_else(count, Ok)?;
        let (new, info) =
            (Remembered { signature: signature.clone(), asked: clock::now() }, signature.info());
        let budget = self.settings.config().cache.signature_budget.0.max(LEAST_BUDGET);
        if bytes + new.bytes() > budget {
            bytes = self.shrink_to(budget - budget / FREED_SHARE)?;
        }
        let (others, old) = (db.remembered(info.path.digest())?, db.get::<Remembered>(&new.key())?);
        db.put(&new.key(), &new)?;
        *held = Some((bytes + new.bytes()).saturating_sub(old.as_ref().map_or(0, Remembered::bytes)));

        // After the write, so that a build which is stored meanwhile is seen here or sees the signature.
        let votes = db.votes(info.path.digest())?;
        if votes.iter().any(|vote| *vote.contents().out() == info.path && !vote.contents().has_bytes(info)) {
            db.note_differing(&info.path)?;
        }
        if old.is_none_or(|old| old.signature != signature) {
            self.resurvey(&info.path)?;
            // Nothing that is remembered rests on a path that nobody had spoken of.
            if !votes.is_empty() || !others.is_empty() || db.computed(info.path.digest())?.is_some() {
                self.logs.note_change_to(&[info.path.digest()]);
            }
        }
        Ok(())
    }

    /// Forgets the signatures that were asked for longest ago, and last those that a build differs from.
    /// Returns the bytes that are left.
    fn shrink_to(&self, bytes: u64) -> Result<u64> {
        let (db, mut all) = (self.logs.db(), Vec::new());
        for row in db.list::<Remembered>(&[]) {
            let row = row?;
            let differs = db.get::<Differing>(&row.signature.info().path.digest().0)?.is_some();
            all.push((differs, row.asked, row.signature.info().path.clone(), row.bytes()));
        }
        all.sort();
        let mut left: u64 = all.iter().map(|(.., bytes)| bytes).sum();
        for (_, _, path, _) in all {
            if left <= bytes {
                break;
            }
            // All of a path's go together, so that forgetting never leaves a cache without its dissenter.
            let gone = db.remembered(path.digest())?;
            left = left.saturating_sub(gone.iter().map(Remembered::bytes).sum());
            db.remove::<Remembered>(&path.digest().0)?;
            db.remove::<Differing>(&path.digest().0)?;
            self.resurvey(&path)?;
        }
        self.logs.note_change();
        Ok(left)
    }

    fn resurvey(&self, path: &StorePath) -> Result<()> {
        let db = self.logs.db();
        let attested = db.votes(path.digest())?.iter().any(|vote| vote.contents().out() == path);
        if attested { db.put(&path.digest().0, &Unsurveyed(path.clone())) } else { Ok(()) }
    }
}
