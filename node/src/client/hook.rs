//! The side of the build hook that Nix runs. `builder::backlog` takes up what it leaves.

use std::{
    fs::{self, File, Permissions},
    io::ErrorKind,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::nix::StorePath;

use crate::{base::files, builder::NO_BUILDER, home::Home};

/// Derivations that wait in the spool. A new one is dropped. The hook counts them on every build.
const SPOOLED: usize = 20_000;

impl Home {
    /// Makes the spool, and a script that runs `program hook` for this home. Returns the script's
    /// path: Nix passes a hook no arguments of ours.
    pub fn install_hook(&self, program: &Path) -> Result<PathBuf> {
        self.as_owner(|| self.write_hook(program))
    }

    fn write_hook(&self, program: &Path) -> Result<PathBuf> {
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
        let quoted = |path: &Path| files::quote(&path.to_string_lossy());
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
        // Others can write in the folder, so this follows no link. A daemon runs it as root or as a build user.
        let create = || File::create_new(spool.join(drv.base_name()));
        match if self.is_closed() { create() } else { self.as_owner(|| Ok(create()))? } {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(anyhow::anyhow!(
                "cannot write in {}: {error}; run `attest hook --install` as the home's owner",
                spool.display()
            )),
            _ => Ok(()),
        }
    }
}
