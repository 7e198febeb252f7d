//! Attesting what this machine builds anyway.
//!
//! Nix's hooks leave an empty file named after the derivation in `spool/`. That is a hint and no
//! evidence: the post-build hook also runs for remote builds and for builds outside the sandbox,
//! and neither hook says what the inputs held. So the builder builds each derivation again.

use std::{fs, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use attest_protocol::nix::{STORE_DIR, StorePath};

use super::{Backlog, Deferred};
use crate::{
    base::{blocking, clock},
    builder::patterns::{admits, fits},
    home::config,
    nix::PROBE,
};

/// Derivations moved to the backlog in one go.
const BATCH: usize = 256;
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Moves what the hook left into the backlog.
pub(crate) async fn collect(backlog: Arc<Backlog>) {
    loop {
        let this = backlog.clone();
        let wait = match blocking(move || take(&this)).await {
            Ok(()) => LOOK_EVERY,
            Err(error) => {
                tracing::warn!("taking builds from the hook: {error:#}");
                Duration::from_secs(60)
            }
        };
        tokio::time::sleep(wait).await;
    }
}

fn take(backlog: &Backlog) -> Result<()> {
    let listed = fs::read_dir(backlog.parts.home.spool()).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        listed.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_dir())).take(BATCH).collect();
    if names.is_empty() {
        return Ok(());
    }
    // A pattern that was just added, or that a typo keeps out of force, may be what hides a name.
    let config = backlog.parts.home.config()?.hook;
    names.sort_by_cached_key(|entry| entry.metadata().and_then(|found| found.modified()).ok());
    let mut items = Vec::new();
    for (place, entry) in names.iter().enumerate() {
        let drv = format!("{STORE_DIR}/{}", entry.file_name().display()).parse().ok();
        // The builder's own test of the sandbox would otherwise call for another without end.
        let is_work = |drv: &StorePath| drv.name().strip_suffix(".drv").is_some_and(|name| name != PROBE);
        let Some(drv) = drv.filter(is_work) else {
            continue;
        };
        match admit(backlog, &config, drv, place) {
            Ok(item) => items.extend(item),
            Err(error) if backlog.parts.nix.is_stopped() => return Err(error),
            Err(error) => tracing::warn!("passing over a build from the hook: {error:#}"),
        }
    }
    let held = backlog.lock();
    items.retain(|item| matches!(held.get(&item.drv), Ok(None)));
    held.add(&items)?;
    names.iter().try_for_each(|entry| fs::remove_file(entry.path())).context("cannot empty the spool")
}

fn admit(backlog: &Backlog, config: &config::Hook, drv: StorePath, place: usize) -> Result<Option<Deferred>> {
    if !fits(&config.include, &drv) {
        return Ok(None);
    }
    let item = Deferred::new(&backlog.parts, drv, None, (clock::now(), place))?;
    let wanted = !item.is_attested(&backlog.parts)? && admits(config, &backlog.parts.nix, &item.drv)?;
    Ok(wanted.then_some(item))
}
