//! Locking and evaluating flakes, under limits of time and memory.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    ops::Range,
    os::unix::process::{CommandExt, ExitStatusExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use attest_protocol::{
    flake::{Attribute, Selector},
    limits::FLAKE_TEXT_BYTES,
    nix::StorePath,
    record::Outcome,
};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::{confine, locked::Locked};
use crate::home::config;
use crate::nix::{
    Nix, printed,
    process::{Ending, Tail, cause},
};

/// Bytes of results: several times the description of all of nixpkgs.
const OUTPUT_BYTES: u64 = 128 << 20;
/// Bytes kept of what Nix says on failure.
const ERROR_BYTES: usize = 16 << 10;
/// How long a program that Nix left behind may hold its error stream open.
const STRAGGLERS: Duration = Duration::from_secs(2);

type Found = BTreeMap<Attribute, Outcome>;

/// Nix ended with an error of its own, within the limits.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Failed(String);

/// Evaluates flakes into one store.
pub(crate) struct Evaluator {
    nix: Nix,
    config: config::Flakes,
    /// Whether it serves a request, and so must build nothing and ask nobody.
    unattended: bool,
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

    /// Fetches a flake. It never changes a lock file.
    pub(crate) fn lock(&self, reference: &str) -> Result<Locked> {
        let metadata =
            |flag| self.run(self.command().args(["flake", "metadata", "--json", flag, "--", reference]));
        match metadata("--no-update-lock-file") {
            Err(error) if !self.unattended && error.to_string().contains("lock file") => {
                Locked::read(&metadata("--no-write-lock-file")?, false)
            }
            metadata => Locked::read(&metadata?, true),
        }
    }

    /// What an attribute is, with every set that Nix passes on the way. Pure if the flake is locked.
    ///
    /// Nix can catch only `throw` and `assert`. So after any other error in a set, its members are
    /// tried in halves, and those that fail are left out: such an error may be this machine's alone.
    pub(crate) fn attributes(&self, flake: &Locked, selector: &Selector, system: &str) -> Result<Found> {
        let (start, some) = (Instant::now(), |only| self.some_attributes(flake, selector, system, only));
        let first = match some(None) {
            Err(error) if selector.all && error.is::<Failed>() => error,
            other => return other,
        };
        let mut found = some(Some(0..0))?;
        let set = selector.candidates(system).into_iter().find_map(|set| match found.get(&set)? {
            Outcome::Other(names) => Some(names.len()),
            _ => None,
        });
        let mut failing = Vec::from_iter(set.map(|members| 0..members));
        while let Some(Range { start: from, end }) = failing.pop() {
            for half in
                [from..from.midpoint(end), from.midpoint(end)..end].into_iter().filter(|it| !it.is_empty())
            {
                if start.elapsed() > self.config.timeout {
                    return Err(
                        first.context("`flakes.timeout` passed while looking for the packages that fail")
                    );
                }
                match some(Some(half.clone())) {
                    Ok(mut more) => found.append(&mut more),
                    Err(error) if error.is::<Failed>() => failing.extend((half.len() > 1).then_some(half)),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(found)
    }

    fn some_attributes(
        &self,
        flake: &Locked,
        selector: &Selector,
        system: &str,
        only: Option<Range<usize>>,
    ) -> Result<Found> {
        let (candidates, all) = (selector.candidates(system), selector.all);
        let input =
            serde_json::json!({ "url": flake.url, "candidates": candidates, "all": all, "only": only })
                .to_string();
        let input = input.replace('\\', "\\\\").replace('"', "\\\"").replace('$', "\\$");
        let program = format!("({}) (builtins.fromJSON \"{input}\")", include_str!("attributes.nix"));
        let mut command = self.command();
        command.args(["eval", "--json", "--expr", &program]);
        command.args(if flake.pin.is_ok() { &["--option", "pure-eval", "true"][..] } else { &["--impure"] });
        let found: Vec<(Attribute, Outcome)> = serde_json::from_str(&self.run(&mut command)?)
            .map_err(|error| anyhow!("it is no package that attest can describe: {error}"))?;
        let mut found = BTreeMap::from_iter(found);
        for outcome in found.values_mut() {
            let Outcome::Package(package) = outcome else { continue };
            let derivation = self.nix.derivation(&package.drv).context("its `drvPath` is no derivation")?;
            package.outputs = derivation.outputs().map(|(name, path)| (name.to_owned(), path)).collect();
            for text in package.description.iter_mut().chain([&mut package.name]) {
                text.truncate(
                    (0..=FLAKE_TEXT_BYTES).rev().find(|at| text.is_char_boundary(*at)).unwrap_or(0),
                );
            }
        }
        Ok(found)
    }

    /// The derivation of `FLAKE#ATTR`, by Nix's own look-up, which takes a dirty tree too.
    pub(crate) fn derivations(&self, target: &str) -> Result<Vec<StorePath>> {
        let args = ["path-info", "--derivation", "--no-write-lock-file", "--", target];
        printed::paths(&self.run(self.command().args(args))?)
    }

    fn command(&self) -> Command {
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
        command.env("GC_INITIAL_HEAP_SIZE", (self.config.memory.0 / 8).min(384 << 20).to_string());
        command
    }

    fn run(&self, command: &mut Command) -> Result<String> {
        let config::Flakes { timeout, memory } = self.config;
        let mut child =
            self.start(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()))?;
        let pid = Pid::from_child(&child);
        // The limit on processor time is for when this process is killed and cannot keep the clock.
        let cores = thread::available_parallelism().map_or(1, usize::from) as u64;
        let limits = [
            (Resource::Data, memory.0),
            (Resource::Cpu, (timeout.as_secs() + 1) * cores),
            (Resource::Core, 0),
        ];
        for (resource, limit) in limits {
            // It fails only if a lower limit holds already, or Nix has ended.
            let _ = prlimit(Some(pid), resource, Rlimit { current: Some(limit), maximum: Some(limit) });
        }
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
        let results = results.recv_timeout(timeout);
        if results.is_err() {
            self.ending().apply(pid);
        }
        let status = self.nix.wait(child)?;
        let Ok(results) = results else {
            bail!("it timed out after {}, the limit `flakes.timeout`", humantime::format_duration(timeout));
        };
        if status.success() {
            return Ok(String::from_utf8_lossy(&results).into_owned());
        }
        let said = said.recv_timeout(STRAGGLERS).unwrap_or_default();
        let signs = ["out of memory", "bad_alloc", "failed to expand heap", "cannot allocate memory"];
        if signs.iter().any(|sign| said.to_lowercase().contains(sign)) {
            bail!("it ran out of memory at {memory}, the limit `flakes.memory`");
        }
        match status.signal() {
            Some(_) => bail!("Nix ended with {status}; `flakes.memory`, {memory}, may be too low"),
            None => bail!(Failed(cause(&said, status))),
        }
    }

    fn ending(&self) -> Ending {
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

fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> mpsc::Receiver<T> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(work()).is_ok());
    receiver
}
