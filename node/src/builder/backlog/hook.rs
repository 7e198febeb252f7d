//! Attesting what this machine builds anyway.
//!
//! Nix's hooks leave an empty file named after the derivation in `spool/`. That is a hint and no
//! evidence: the post-build hook also runs for remote builds and for builds outside the sandbox,
//! and neither hook says what the inputs held. So the builder builds each derivation again.

use std::{
    fs::{self, File, Permissions},
    io::ErrorKind,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::nix::{STORE_DIR, StorePath};

use super::{Backlog, Deferred};
use crate::{
    base::{blocking, clock, files},
    builder::patterns::{admits, fits},
    calls::ops::NO_BUILDER,
    home::{Home, config},
    nix::PROBE,
    serve::Desk,
};

/// Derivations that wait in the spool. A new one is dropped. The hook counts them on every build.
const SPOOLED: usize = 20_000;
/// Derivations moved to the backlog in one go.
const BATCH: usize = 256;
const LOOK_EVERY: Duration = Duration::from_millis(500);

impl Home {
    /// Makes the spool, and a script that runs `program hook` for this home. Returns the script's
    /// path: Nix passes a hook no arguments of ours.
    pub fn install_hook(&self, program: &Path) -> Result<PathBuf> {
        ensure!(self.config()?.builder.enabled, NO_BUILDER);
        // A daemon runs the diff hook as a build user. Whoever can leave a name here could as well
        // have had Nix build it.
        files::make_private(&self.spool())?;
        let open = |path: &Path, bits: u32| {
            let mode = fs::metadata(path).map(|found| found.permissions().mode() | bits);
            mode.and_then(|mode| fs::set_permissions(path, Permissions::from_mode(mode)))
                .with_context(|| format!("cannot change who may enter {}", path.display()))
        };
        open(&self.spool(), 0o1733).and_then(|()| open(self.path(), 0o011))?;
        let quoted = |path: &Path| format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"));
        let (script, program, home) = (self.path().join("hook"), quoted(program), quoted(self.path()));
        let text =
            format!("#!/bin/sh\n# Never fails a build.\n{program} --home {home} hook -- \"$@\"\nexit 0\n");
        files::replace(&script, text.as_bytes(), 0o755).map(|()| script)
    }

    /// Leaves a derivation for the node, running or not. It reads no settings and waits for nothing.
    pub fn spool_build(&self, drv: &StorePath) -> Result<()> {
        ensure!(drv.is_derivation(), "{drv} is not a derivation");
        let spool = self.spool();
        let full = fs::read_dir(&spool).is_ok_and(|mut names| names.nth(SPOOLED - 1).is_some());
        ensure!(!full, "{SPOOLED} builds wait in {}; start the node", spool.display());
        // This may run as root in a folder that others can write, so it follows no link.
        match File::create_new(spool.join(drv.base_name())) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(anyhow::anyhow!(
                "cannot write in {}: {error}; run `attest hook --install` as the home's owner",
                spool.display()
            )),
            _ => Ok(()),
        }
    }

    fn spool(&self) -> PathBuf {
        self.path().join("spool")
    }
}

/// Moves what the hook left into the backlog.
pub(crate) async fn collect(desk: Arc<Desk>) {
    loop {
        let this = desk.clone();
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

fn take(desk: &Desk) -> Result<()> {
    let listed = fs::read_dir(desk.home.spool()).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        listed.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_dir())).take(BATCH).collect();
    if names.is_empty() {
        return Ok(());
    }
    // A pattern that was just added, or that a typo keeps out of force, may be what hides a name.
    let config = desk.home.config()?.hook;
    names.sort_by_cached_key(|entry| entry.metadata().and_then(|found| found.modified()).ok());
    let mut items = Vec::new();
    for (place, entry) in names.iter().enumerate() {
        let drv = format!("{STORE_DIR}/{}", entry.file_name().display()).parse().ok();
        // The builder's own test of the sandbox would otherwise call for another without end.
        let is_work = |drv: &StorePath| drv.name().strip_suffix(".drv").is_some_and(|name| name != PROBE);
        let Some(drv) = drv.filter(is_work) else {
            continue;
        };
        match admit(desk, &config, drv, place) {
            Ok(item) => items.extend(item),
            Err(error) if desk.reporter.nix.is_stopped() => return Err(error),
            Err(error) => tracing::warn!("passing over a build from the hook: {error:#}"),
        }
    }
    let backlog = Backlog::open(desk);
    items.retain(|item| matches!(backlog.get(&item.drv), Ok(None)));
    backlog.add(&items)?;
    names.iter().try_for_each(|entry| fs::remove_file(entry.path())).context("cannot empty the spool")
}

fn admit(desk: &Desk, config: &config::Hook, drv: StorePath, place: usize) -> Result<Option<Deferred>> {
    if !fits(&config.include, &drv) {
        return Ok(None);
    }
    let item = Deferred::new(desk, drv, None, (clock::now(), place))?;
    let wanted = !item.is_attested(desk)? && admits(config, &desk.reporter.nix, &item.drv)?;
    Ok(wanted.then_some(item))
}
