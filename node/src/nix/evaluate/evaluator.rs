//! Running an evaluation under limits of time and memory.

use std::{
    io::{self, Read},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::confine;
use crate::{
    home::config,
    nix::{
        Nix,
        children::Ending,
        process::{Tail, cause},
    },
};

/// Bytes of results: several times the description of all of nixpkgs.
const OUTPUT_BYTES: u64 = 128 << 20;
/// With 128 GiB of addresses, Nix 2.35 reserves two arenas of 8 GiB, which count against `flakes.memory`.
const ADDRESSES: u64 = 127 << 30;
/// Bytes kept of what Nix says on failure.
pub(super) const ERROR_BYTES: usize = 16 << 10;
/// How long a program that Nix left behind may hold its error stream open.
pub(super) const STRAGGLERS: Duration = Duration::from_secs(2);

/// Nix ended with an error of its own, within the limits.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Failed(pub String);

/// Evaluates into one store.
pub(crate) struct Evaluator {
    pub(super) nix: Nix,
    pub(super) config: config::Flakes,
    /// Whether it serves a request, and so must build nothing and ask nobody.
    pub(super) unattended: bool,
    /// The only folder that it may use, if it is confined.
    cell: Option<PathBuf>,
}

impl Nix {
    /// For the user, with the user's settings.
    pub(crate) fn evaluator(&self, config: &config::Flakes) -> Evaluator {
        Evaluator { nix: self.clone(), config: config.clone(), unattended: false, cell: None }
    }

    /// For a request. With a `cell`, it has a store of its own there and cannot read the rest of the disk.
    pub(crate) fn evaluator_for_request(&self, config: &config::Flakes, cell: Option<&Path>) -> Evaluator {
        let nix = cell.map_or_else(|| self.clone(), |cell| self.scratch(&cell.join("store")));
        Evaluator { nix, config: config.clone(), unattended: true, cell: cell.map(Path::to_owned) }
    }
}

impl Evaluator {
    /// The store that derivations are written to.
    pub(crate) fn store(&self) -> &Nix {
        &self.nix
    }

    pub(super) fn command(&self) -> Command {
        let mut command = self.nix.command("nix");
        command.args(["--extra-experimental-features", "flakes"]);
        self.cell.iter().for_each(|cell| confine::blank(&mut command, cell));
        if self.unattended {
            for setting in ["allow-import-from-derivation", "accept-flake-config", "use-registries"] {
                command.args(["--option", setting, "false"]);
            }
            // A group of its own, so that ending it also ends the `git` that it started.
            command.env("GIT_TERMINAL_PROMPT", "0").process_group(0);
        }
        // Nix starts with a heap of up to 384 MiB, which alone would pass a low limit.
        let memory = self.config.memory.0.min(getrlimit(Resource::Data).current.unwrap_or(u64::MAX));
        command.env("GC_INITIAL_HEAP_SIZE", (memory / 8).min(384 << 20).to_string());
        command
    }

    pub(super) fn run(&self, command: &mut Command) -> Result<String> {
        let mut child = self.start_limited(command.stdout(Stdio::piped()))?;
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let results = in_background(move || {
            let mut bytes = Vec::new();
            stdout.map(|stdout| stdout.take(OUTPUT_BYTES).read_to_end(&mut bytes));
            bytes
        });
        let said = in_background(move || {
            let mut tail = Tail::new(ERROR_BYTES);
            stderr.map(|mut stderr| io::copy(&mut stderr, &mut tail));
            tail.into_text()
        });
        let results = results.recv_timeout(self.config.timeout);
        if results.is_err() {
            self.ending().apply(Pid::from_child(&child));
        }
        let status = self.nix.wait(child)?;
        let results = results.map_err(|_| self.timed_out())?;
        match status.success() {
            true => Ok(String::from_utf8_lossy(&results).into_owned()),
            false => Err(self.failure(&said.recv_timeout(STRAGGLERS).unwrap_or_default(), status)),
        }
    }

    /// Starts Nix with its error stream piped.
    pub(super) fn start_limited(&self, command: &mut Command) -> Result<Child> {
        let config::Flakes { timeout, memory } = self.config;
        let child = self.start(command.stdin(Stdio::null()).stderr(Stdio::piped()))?;
        // The limit on processor time is for when this process is killed and cannot keep the clock.
        let cores = thread::available_parallelism().map_or(1, usize::from) as u64;
        let limits = [
            (Resource::Data, memory.0),
            (Resource::Cpu, (timeout.as_secs() + 1) * cores),
            (Resource::Core, 0),
        ];
        let addresses = (memory.0 <= ADDRESSES / 2).then_some((Resource::As, ADDRESSES));
        for (resource, limit) in addresses.into_iter().chain(limits) {
            // It fails only if a lower limit holds already, or Nix has ended.
            let _ = prlimit(
                Some(Pid::from_child(&child)),
                resource,
                Rlimit { current: Some(limit), maximum: Some(limit) },
            );
        }
        Ok(child)
    }

    /// How long one run of Nix may take.
    pub(crate) fn timeout(&self) -> Duration {
        self.config.timeout
    }

    pub(super) fn timed_out(&self) -> anyhow::Error {
        anyhow!(
            "it timed out after {}, the limit `flakes.timeout`",
            humantime::format_duration(self.config.timeout)
        )
    }

    /// Why Nix failed. That is of the type [`Failed`] unless a limit ended it.
    pub(super) fn failure(&self, said: &str, status: ExitStatus) -> anyhow::Error {
        let (memory, lower) = (self.config.memory, said.to_lowercase());
        let signs = ["out of memory", "bad_alloc", "failed to expand heap", "cannot allocate memory"];
        match status.signal() {
            _ if signs.iter().any(|sign| lower.contains(sign)) => {
                anyhow!("it ran out of memory at {memory}, the limit `flakes.memory`")
            }
            Some(_) => anyhow!("Nix ended with {status}; `flakes.memory`, {memory}, may be too low"),
            None => Failed(cause(said, status)).into(),
        }
    }

    pub(super) fn ending(&self) -> Ending {
        if self.unattended { Ending::KillGroup } else { Ending::Kill }
    }

    fn start(&self, command: &mut Command) -> Result<Child> {
        let owner = thread::current().id();
        let mut spawn = || self.nix.spawn_for(owner, self.ending(), command);
        let Some(cell) = &self.cell else { return spawn() };
        let programs = confine::programs(&self.nix, cell)?;
        let start = || confine::this_thread(cell, programs).and_then(|()| spawn());
        thread::scope(|scope| scope.spawn(start).join()).map_err(|_| anyhow!("cannot confine Nix"))?
    }
}

pub(in crate::nix) fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> mpsc::Receiver<T> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(work()).is_ok());
    receiver
}

/// An expression that has this value.
pub(super) fn literal(value: &serde_json::Value) -> String {
    let escaped = value.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('$', "\\$");
    format!("(builtins.fromJSON \"{escaped}\")")
}

/// Whether an evaluation ended in an error of Nix's own, and not at a limit.
pub(crate) fn is_nixs_error(error: &anyhow::Error) -> bool {
    error.is::<Failed>()
}
