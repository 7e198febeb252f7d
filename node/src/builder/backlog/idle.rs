//! Working through the backlog while nobody else wants the builder.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{nix::StorePath, request::Stage};

use super::{Backlog, release};
use crate::{
    base::{blocking, clock},
    builder::{Builder, patterns::admits},
};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A ranking is used for this many times as long as it took, so a large backlog costs a twentieth
/// of a core.
const RANKING_HOLDS: u32 = 20;

#[derive(Default)]
struct Turns {
    order: VecDeque<StorePath>,
    stale_at: Option<Instant>,
}

pub(crate) async fn work(backlog: Arc<Backlog>, builder: Arc<Builder>) {
    let mut turns = Turns::default();
    loop {
        let mut batch = Vec::new();
        if builder.is_idle() && backlog.parts.own.ended().is_none() {
            let backlog = backlog.clone();
            let next;
            (turns, next) = blocking(move || {
                let next = turns.next(&backlog);
                (turns, next)
            })
            .await;
            batch = next
                .inspect_err(|error| tracing::error!("reading the backlog: {error:#}"))
                .unwrap_or_default();
        }
        if batch.is_empty() {
            tokio::time::sleep(LOOK_EVERY).await;
            continue;
        }
        let ended = builder.build_own(batch.clone()).await.unwrap_or_else(|error| {
            batch.into_iter().map(|drv| (drv, Stage::Refused(format!("{error:#}")))).collect()
        });
        let backlog = backlog.clone();
        if let Err(error) = blocking(move || record(&backlog, ended)).await {
            tracing::error!("writing the backlog: {error:#}");
            // The attempt went uncounted, so the cap would not end this.
            tokio::time::sleep(Duration::from_secs(60)).await;
        }
    }
}

impl Turns {
    /// As many as the builder runs at once. Blocks.
    fn next(&mut self, backlog: &Backlog) -> Result<Vec<StorePath>> {
        let config = backlog.parts.settings.config();
        if self.stale_at.is_none_or(|at| at <= Instant::now()) {
            let start = Instant::now();
            release::sweep(backlog, &backlog.lock())?;
            let due = backlog.lock().ranked()?.into_iter().filter(|(item, _)| item.is_due(&config.rebuild));
            self.order = due.map(|(item, _)| item.drv).collect();
            self.stale_at = Some(Instant::now() + start.elapsed() * RANKING_HOLDS);
        }
        let (held, mut batch) = (backlog.lock(), Vec::new());
        while batch.len() < config.builder.jobs.get().into()
            && let Some(drv) = self.order.pop_front()
        {
            let Some(item) = held.get(&drv)? else { continue };
            let collected = backlog.parts.nix.real(&drv).symlink_metadata().is_err();
            // The file itself is read, as when the hook left it: a typo may keep a new pattern out of force.
            let private = !collected
                && item.release.is_none()
                && !admits(&backlog.parts.home.config()?.hook, &backlog.parts.nix, &drv)?;
            if collected || private || item.is_attested(&backlog.parts)? {
                held.remove(&drv)?
            } else {
                batch.push(drv)
            }
        }
        batch.sort();
        Ok(batch)
    }
}

/// Blocks.
fn record(backlog: &Backlog, ended: Vec<(StorePath, Stage)>) -> Result<()> {
    let (held, config) = (backlog.lock(), backlog.parts.settings.config());
    for (drv, stage) in ended {
        let Some(mut item) = held.get(&drv)? else { continue };
        let (Stage::Failed { reason, .. } | Stage::Refused(reason)) = stage else {
            held.remove(&drv)?;
            continue;
        };
        (item.attempts, item.setback) = (item.attempts + 1, Some((clock::now(), reason)));
        // Nobody asked for the hook's by name, so they would only pile up.
        if item.release.is_none() && item.is_given_up(&config.rebuild) {
            held.remove(&drv)?;
        } else {
            held.put(&item)?;
        }
    }
    Ok(())
}
