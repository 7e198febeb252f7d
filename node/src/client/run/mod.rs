//! `attest run`: attesting the builds that a command's Nix runs anyway, with no second build.

mod hooks;

use std::{
    collections::HashMap,
    env,
    os::unix::fs::MetadataExt,
    process::{Command, ExitStatus},
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use attest_protocol::{nix::StorePath, text};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use self::hooks::{Built, Hooks};
use super::Client;
use crate::{
    aliases,
    base::files::Scratch,
    builder::{Context, admits, inputs, job::Job},
    nars::BuildArchive,
    nix::Nix,
};

const ELSEWHERE: &str = "it ran in another store than the node's";
const OPENED: &str = "the command changes what the sandbox lets in";
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// What became of a command and its builds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RunReport {
    /// How the command ended.
    pub status: ExitStatus,
    /// The derivations that were attested.
    pub attested: Vec<StorePath>,
    /// How many builds `hook.include` and `hook.exclude` kept private.
    pub excluded: usize,
    /// The other builds, each with why it is no evidence.
    pub unattested: Vec<(StorePath, String)>,
}

impl Client {
    /// Runs a command, and has the node sign the builds that its Nix ran here in the sandbox. The command is
    /// asked to end once `should_end` says so. If no build can be seen, it runs all the same, after a `warn`.
    pub fn run(
        &self,
        command: &mut Command,
        should_end: impl Fn() -> bool,
        warn: impl Fn(&str),
    ) -> Result<RunReport> {
        self.home.expect_open()?;
        self.expect_running()?;
        let (nix, config, scratch) = (self.nix()?, self.home.config()?, Scratch::new(&env::temp_dir())?);
        let about = nix.about()?;
        let hooks = Hooks::install(&about.settings)?;
        let usual = match probe(&nix, &hooks, &scratch) {
            // A hook cannot see this flag if the daemon has a `NIX_CONFIG` of its own.
            Ok(_) if command.get_args().any(|word| word.to_string_lossy().contains("sandbox-paths")) => {
                warn(&format!("no build will be attested: {OPENED}"));
                String::new()
            }
            Ok(seen) => {
                hooks.give_to(command)?;
                let paths = about.settings.get("sandbox-paths").map_or("", String::as_str);
                format!("{seen}sandbox-fallback = false\nsandbox-paths = {paths}")
            }
            Err(error) => {
                warn(&format!("no build will be attested: {error:#}"));
                String::new()
            }
        };
        let context = Context {
            nix: &nix,
            version: &about.version,
            memory: &Mutex::new(HashMap::new()),
            archive: &BuildArchive::open(scratch.path().join("kept"))?,
            wanted: &|_| false,
            budget: 64 << 20,
            scratch: scratch.path(),
            timeout: config.builder.timeout,
            witness: None,
        };
        let program = command.get_program().display().to_string();
        let mut child = command.spawn().with_context(|| format!("cannot start `{program}`"))?;
        let (mut attested, mut excluded, mut unattested) = (Vec::new(), 0, Vec::new());
        loop {
            let status = child.try_wait()?;
            // As they end, before the command can collect or replace what they were built from.
            for built in hooks.take() {
                if nix.real(&built.drv).symlink_metadata().is_err() {
                    unattested.push((built.drv, ELSEWHERE.to_owned()));
                    continue;
                }
                // The file is read each time, since a pattern that was just added may be what hides a name.
                let admitted = self.home.config().and_then(|config| admits(&config.hook, &nix, &built.drv));
                match admitted.and_then(|it| it.then(|| self.attest(&context, &built, &usual)).transpose()) {
                    Ok(Some(())) => attested.push(built.drv),
                    Ok(None) => excluded += 1,
                    Err(error) => unattested.push((built.drv, text::one_line(&format!("{error:#}")))),
                }
            }
            if let Some(status) = status {
                return Ok(RunReport { status, attested, excluded, unattested });
            }
            if should_end() {
                // It has not been waited for, so the id is still its own.
                let _ = kill_process(Pid::from_child(&child), Signal::TERM);
            }
            thread::sleep(LOOK_EVERY);
        }
    }

    /// The store must hold the inputs from before the build began, and the outputs from while it ran.
    fn attest(&self, context: &Context, built: &Built, usual: &str) -> Result<()> {
        let (nix, derivation) = (context.nix, context.nix.derivation(&built.drv)?);
        let (chroot, began) =
            built.sandboxed.as_ref().context("it ran outside the sandbox, or on another machine")?;
        ensure!(
            chroot.starts_with(nix.folder()) || chroot.starts_with(nix.folder().canonicalize()?),
            ELSEWHERE
        );
        ensure!(built.settings.lines().all(|line| usual.lines().any(|known| known.trim() == line)), OPENED);
        inputs::escape(&derivation).map_or(Ok(()), |reason| Err(anyhow!(reason)))?;
        let outputs: Option<Vec<_>> = derivation.outputs().map(|(_, out)| out).collect();
        let outputs = outputs.context("its outputs are floating; `attest submit` attests those")?;
        let mut job = Job::after(context, &derivation)?;
        aliases::refuse_derived(&self.home.data("roots"), job.input_closure())?;
        ensure!(job.describe_stored()?, "its outputs have changed on disk");
        // After hashing, so that these hold for the files that were read.
        let is_new = |out: &StorePath| born(nix, out).is_some_and(|at| (*began..=built.ended).contains(&at));
        ensure!(
            outputs.iter().all(is_new) && nix.built_here(&outputs)?,
            "the store has an output from another build, so this one cannot be read"
        );
        let is_old = |input: &StorePath| born(nix, input).is_some_and(|at| at <= *began);
        ensure!(job.input_closure().iter().all(is_old), "an input has changed since the build began");
        let attestation =
            job.conclude((None, nix.build_log(&built.drv)))?.map_err(|failure| anyhow!(failure.reason))?;
        self.sign_builds(&[attestation], context.archive).map(drop)
    }
}

/// Builds nothing under the hooks, and returns the settings that this machine gives a sandbox.
fn probe(nix: &Nix, hooks: &Hooks, scratch: &Scratch) -> Result<String> {
    let hooked = hooks.settings().iter().fold(nix.clone(), |nix, (name, value)| nix.with_option(name, value));
    hooked.build_nothing(scratch.path()).context("Nix cannot build in a sandbox here")?;
    let seen = hooks.take().pop().context(
        "the Nix daemon takes hooks only from a trusted user; run this with sudo, or join `trusted-users`",
    )?;
    seen.sandboxed.map(|_| seen.settings).context("this Nix does not say which builds have a sandbox")
}

/// When a path was put in the store. A file's change time will not do if there is a better one, since Nix links
/// an input into the sandbox.
fn born(nix: &Nix, path: &StorePath) -> Option<SystemTime> {
    let found = nix.real(path).symlink_metadata().ok()?;
    let changed = || {
        Some(UNIX_EPOCH + Duration::new(found.ctime().try_into().ok()?, found.ctime_nsec().try_into().ok()?))
    };
    found.created().ok().or_else(changed)
}
