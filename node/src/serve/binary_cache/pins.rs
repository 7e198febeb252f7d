//! Paths whose reply and NAR stay in the caches, also over restarts.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    log::Hash,
    nix::{Digest, StorePath},
};
use serde::{Deserialize, Serialize};

use super::{BinaryCache, upkeep::ROUND};
use crate::{
    base::{CacheStats, blocking},
    calls::Caches,
    db::Record,
    verdicts::Wanted,
};

/// How often pinned NARs that could not be had are tried again.
const PIN_RETRY: Duration = Duration::from_secs(600);

/// Pinned paths. A desktop system's closure has about 2,000.
const PINS: usize = 16_384;

/// By the path's hash part.
#[derive(Serialize, Deserialize)]
struct Pin {
    path: StorePath,
    nar: Hash,
}

impl Record for Pin {
    const TABLE: u8 = b'n';
    const SYNCED: bool = true;
}

impl BinaryCache {
    /// Keeps a path's reply and NAR in the caches from now on, and puts them there.
    pub(crate) async fn pin(self: &Arc<Self>, path: StorePath) -> Result<()> {
        let this = self.clone();
        let found = blocking(move || {
            this.parts.voters.consult(std::slice::from_ref(&path))?;
            let found = this.parts.catalog.servable_path(&path)?;
            let found = found.with_context(|| format!("{path} is not accepted, so there is nothing to pin; see `attest query {path}`"))?;
            let (db, Caches { narinfo, nar }) = (this.parts.logs.db(), this.stats());
            if db.get::<Pin>(&path.digest().0)?.is_none() {
                ensure!(db.list::<Pin>(&[]).count() < PINS, "{PINS} paths are pinned, which is the limit; unpin some");
                let fits = |stats: CacheStats, size: u64| stats.budget == 0 || stats.pinned.saturating_add(size) <= stats.budget;
                let fits = fits(narinfo, 1) && fits(nar, found.info().nar_size);
                ensure!(fits, "{path} does not fit beside what is pinned; raise the budget with `attest cache set-budget`");
            }
            db.put(&path.digest().0, &Pin { nar: found.key(), path })?;
            this.load_pins()?;
            this.sign_reply(found.info().path.digest());
            anyhow::Ok(found)
        })
        .await?;
        self.parts
            .nars
            .keep_on_disk(found.into_wanted())
            .await
            .context("it is pinned, and its NAR will stay once it can be had")
    }

    /// Blocks.
    pub(crate) fn unpin(&self, path: &StorePath) -> Result<()> {
        let db = self.parts.logs.db();
        ensure!(db.get::<Pin>(&path.digest().0)?.is_some(), "{path} is not pinned");
        db.remove::<Pin>(&path.digest().0)?;
        self.load_pins()
    }

    /// The hash parts of the pinned paths. Blocks.
    pub(crate) fn pinned(&self) -> Result<Vec<Digest>> {
        self.parts.logs.db().list(&[]).map(|pin| Ok(pin.map(|pin: Pin| pin.path.digest())?)).collect()
    }

    pub(super) fn load_pins(&self) -> Result<()> {
        let pins = self.parts.logs.db().list::<Pin>(&[]).collect::<Result<Vec<_>, _>>()?;
        self.replies.lock().set_pins(pins.iter().map(|pin| pin.path.digest()).collect());
        self.parts.nars.set_pins(pins.iter().map(|pin| pin.nar).collect());
        Ok(())
    }

    /// Puts back the pinned NARs that were lost, with their files or while the cache was off.
    pub(super) async fn restore_pins(self: Arc<Self>) {
        let mut tried = Instant::now();
        loop {
            tokio::time::sleep(ROUND).await;
            if !self.parts.nars.take_pins_due() && tried.elapsed() < PIN_RETRY {
                continue;
            }
            let this = self.clone();
            for wanted in blocking(move || this.lost_pins()).await {
                drop(
                    self.parts
                        .nars
                        .keep_on_disk(wanted)
                        .await
                        .inspect_err(|error| tracing::warn!("a pin is not held: {error:#}")),
                );
            }
            tried = Instant::now();
        }
    }

    /// Blocks.
    fn lost_pins(&self) -> Vec<Wanted> {
        let pins = self.parts.logs.db().list::<Pin>(&[]).flatten();
        let lost = pins.filter(|pin| !self.parts.nars.holds(&pin.nar));
        lost.filter_map(|pin| Some(self.parts.catalog.servable(pin.path.digest()).ok()??.into_wanted()))
            .collect()
    }
}
