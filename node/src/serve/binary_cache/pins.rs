//! Paths whose reply and NAR stay in the caches, also over restarts.

use std::{
    collections::HashMap,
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

/// The pins that are in force. Paths with equal contents share a NAR.
#[derive(Default)]
pub(super) struct Pins {
    nars: HashMap<Digest, Hash>,
    sharers: HashMap<Hash, usize>,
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
            let (mut pins, digest) = (this.pins.lock(), path.digest());
            if !pins.nars.contains_key(&digest) {
                ensure!(pins.nars.len() < PINS, "{PINS} paths are pinned, which is the limit; unpin some");
                let fits = |stats: CacheStats, size: u64| stats.budget == 0 || stats.pinned.saturating_add(size) <= stats.budget;
                let fits = fits(narinfo, 1) && fits(nar, found.info().nar_size);
                ensure!(fits, "{path} does not fit beside what is pinned; raise the budget with `attest cache set-budget`");
            }
            db.put(&digest.0, &Pin { nar: found.key(), path })?;
            this.set_pin(&mut pins, digest, Some(found.key()));
            this.sign_reply(digest);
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
        let (db, mut pins) = (self.parts.logs.db(), self.pins.lock());
        ensure!(pins.nars.contains_key(&path.digest()), "{path} is not pinned");
        db.remove::<Pin>(&path.digest().0)?;
        self.set_pin(&mut pins, path.digest(), None);
        Ok(())
    }

    /// The hash parts of the pinned paths. Blocks.
    pub(crate) fn pinned(&self) -> Result<Vec<Digest>> {
        self.parts.logs.db().list(&[]).map(|pin| Ok(pin.map(|pin: Pin| pin.path.digest())?)).collect()
    }

    pub(super) fn load_pins(&self) -> Result<()> {
        let mut pins = self.pins.lock();
        for pin in self.parts.logs.db().list(&[]) {
            let Pin { path, nar } = pin?;
            self.set_pin(&mut pins, path.digest(), Some(nar));
        }
        Ok(())
    }

    /// Pins a path with this NAR, or without one unpins it.
    fn set_pin(&self, pins: &mut Pins, path: Digest, nar: Option<Hash>) {
        self.replies.lock().set_pinned(path, nar.is_some());
        let old = pins.nars.remove(&path);
        if let Some(nar) = nar {
            pins.nars.insert(path, nar);
            *pins.sharers.entry(nar).or_default() += 1;
            self.parts.nars.set_pinned(nar, true);
        }
        let Some(old) = old else { return };
        match pins.sharers.remove(&old) {
            Some(sharers @ 2..) => drop(pins.sharers.insert(old, sharers - 1)),
            _ => self.parts.nars.set_pinned(old, false),
        }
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
