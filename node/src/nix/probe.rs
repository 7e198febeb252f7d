//! Learning what Nix really does, by having it build something trivial. A daemon ignores an untrusted
//! user's settings, and keeps its keys to itself.

use std::{path::Path, sync::mpsc, thread, time::Duration};

use anyhow::{Context, Result, bail};
use attest_protocol::nix::StorePath;

use super::{
    Nix,
    build::{Mode, Ran},
    printed::Registered,
};
use crate::base::random;

/// The name of every probe, so that a build hook can pass over them.
pub(crate) const PROBE: &str = "attest-sandbox-probe";

impl Nix {
    /// Fails if builds in this store run without the sandbox. In the sandbox, a builder is process 1.
    pub(crate) fn check_sandbox(&self, work: &Path) -> Result<()> {
        if self.is_relocated() {
            return Ok(());
        }
        expect_sandbox(self.probe(&outside_if("[ $$ != 1 ]"), work)?)
    }

    /// Builds an empty environment, which needs no shell, and returns it with the signatures that it got.
    pub(crate) fn build_nothing(&self, work: &Path) -> Result<Registered> {
        let ran =
            self.probe(r#"builder = "builtin:buildenv"; derivations = ""; manifest = "/dev/null";"#, work)?;
        if let Some(error) = ran.error {
            bail!(error);
        }
        let out = work.join("probe").read_link()?.to_string_lossy().parse()?;
        self.registered(&[out])?.pop().context("Nix does not list what it built")
    }

    /// Has Nix install a path from its substituters, with the caller's settings as they are, and gives up in time.
    pub(crate) fn install_within(&self, path: &StorePath, limit: Duration) -> Result<()> {
        let ((ended, has_ended), worker) = (mpsc::channel::<()>(), thread::current().id());
        thread::scope(|scope| {
            scope.spawn(move || {
                if has_ended.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout) {
                    self.interrupt(worker);
                }
            });
            let _ended = ended;
            let flags = ["--realise", "--max-jobs", "0", "--option", "connect-timeout", "5"];
            self.over_paths(&flags, std::slice::from_ref(path)).map(drop)
        })
    }

    fn probe(&self, attributes: &str, work: &Path) -> Result<Ran> {
        let drvs = self.instantiate_expression(&expression(attributes)?)?;
        let wanted = Vec::from_iter(drvs.into_iter().map(|drv| (drv, Vec::new())));
        self.realise(&wanted, Mode::Build, &work.join("probe"), work, Duration::from_secs(60))
    }
}

pub(super) fn expression(attributes: &str) -> Result<String> {
    let nonce = hex::encode(random::<8>()?);
    Ok(format!(
        r#"derivation {{ name = "{PROBE}"; system = builtins.currentSystem; nonce = "{nonce}"; {attributes} }}"#
    ))
}

/// The attributes of a build that succeeds only if a shell's `test` shows it to be outside the sandbox.
pub(super) fn outside_if(test: &str) -> String {
    format!(r#"builder = "/bin/sh"; args = [ "-c" "{test} && echo > $out" ];"#)
}

/// Judges the run of such a build.
pub(super) fn expect_sandbox(ran: Ran) -> Result<()> {
    match ran.error {
        None => {
            bail!("this builder's Nix runs builds outside the sandbox; set `sandbox = true` in its nix.conf")
        }
        Some(error) if ran.built.is_empty() => bail!("this builder's Nix cannot build: {error}"),
        Some(_) => Ok(()),
    }
}
