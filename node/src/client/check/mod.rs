//! `attest check`: rebuilding what is installed, with no home, node or peer.
//!
//! Each derivation behind the targets' runtime closure is built under the evidence rule, and its outputs
//! are compared with the files on disk. On a difference it is built once more. Every build is remembered
//! as it ends, so a check that is stopped in any way goes on from there.

mod derivers;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod installed;
mod memory;
mod package;
mod rebuild;
mod report;
mod signing;
mod stop;

use std::{
    collections::HashMap,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result};
use attest_protocol::{nix::StorePath, record::Contents};
use parking_lot::Mutex;

pub use self::report::{CheckReport, Checked, Finding, Signing};
use self::{installed::Installed, memory::Memory, rebuild::Rebuilder, signing::Signer};
use super::Client;
use crate::{
    builder::Context,
    home::{Config, Home},
    nars::BuildArchive,
    nix::{EvalOptions, Nix},
};

/// Bytes kept of build logs and of results that differ, which name the files and serve `attest diff`.
const KEPT_BYTES: u64 = 4 << 30;

/// What to check, and how far.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// Store paths, links to them, `FLAKE#ATTR`, or attributes of `file`.
    pub targets: Vec<String>,
    /// A Nix file to take attributes from.
    pub file: Option<PathBuf>,
    /// Nix's `--store`. Without it, the store is the home's if there is a home, and else Nix's own.
    pub store: Option<String>,
    /// How to evaluate those.
    pub evaluation: EvalOptions,
    /// Builds and signs nothing.
    pub dry_run: bool,
    /// Stops after this long, also in the middle of a build.
    pub time_limit: Option<Duration>,
    /// Builds only so many derivations, chosen at random among those that are left.
    pub sample: Option<usize>,
    /// Forgets the remembered builds that failed or differed.
    pub retry: bool,
    /// Has the home's node sign the builds of what a public cache also has.
    pub attest: bool,
    /// With `attest`, also signs what no public cache has.
    pub include_private: bool,
}

/// How far a check has come.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The installed files are being read.
    Reading {
        /// Bytes so far.
        done: u64,
        /// Bytes in the closure.
        total: u64,
    },
    /// A build begins.
    Building {
        /// The package's name.
        name: &'a str,
        /// Whether it is the second, after a difference.
        again: bool,
        /// Derivations that this run has finished.
        done: usize,
        /// Derivations that this run means to build.
        total: usize,
        /// A guess from the time taken so far and the sizes of what is left.
        left: Option<Duration>,
    },
    /// A path that was built in this run has its result.
    Finished(&'a Checked),
    /// Something that the user should know.
    Warning(&'a str),
}

/// Checks the runtime closure of the targets. SIGINT and SIGTERM end it early, with a report.
pub fn check(
    home: Option<&Home>,
    options: &CheckOptions,
    watch: &mut dyn FnMut(Event),
) -> Result<CheckReport> {
    let start = Instant::now();
    let signs = options.attest && !options.dry_run;
    let home = match home.context("HOME is not set; name the node's home with --home") {
        home if signs => home
            .and_then(|home| home.expect_made().map(|()| Some(home)))
            .context("--attest needs a node, which `attest setup` makes")?,
        home => home.ok().filter(|home| Client::new((*home).clone()).config().is_ok()),
    };
    let config = home.map_or_else(|| Ok(Config::default()), |home| Client::new(home.clone()).config())?;
    let mut nix = Nix::new(options.store.as_deref().or(config.nix.store.as_deref()))?
        .with_arguments(options.evaluation.clone());
    let about = nix.about()?;
    let mut signer =
        home.filter(|_| signs).map(|home| Signer::new(home, &about, options, watch)).transpose()?;
    if let Some(home) = home.filter(|home| matches!(Client::new((*home).clone()).reload(), Ok(false))) {
        let address = config.http.listen.to_string();
        if about
            .settings
            .get("substituters")
            .is_some_and(|all| all.split(' ').any(|it| crate::nix::is_url_of(it, &address)))
        {
            let place = home.path().display();
            watch(Event::Warning(&format!(
                "the node of {place} is stopped, so Nix may have to build inputs from source"
            )));
            nix = nix.without_substituter(&address)?;
        }
    }
    let (memory, hashes) = (Memory::open(&nix)?, Mutex::new(HashMap::new()));
    if memory.is_temporary {
        watch(Event::Warning(
            "this user has no cache folder, so results are lost with the temporary files; set XDG_CACHE_HOME",
        ));
    }
    let installed = Installed::read(&nix, options, &hashes, watch)?;
    // A later check may be of another output of the same derivation.
    let registered = |out: &StorePath| Some(nix.infos(std::slice::from_ref(out)).ok()?.remove(out)?.nar_hash);
    let differs = |built: &Contents| {
        let here = installed.contents(built.out()).map(|it| it.nar_hash).or_else(|| registered(built.out()));
        here.is_some_and(|hash| hash != built.nar_hash)
    };
    let context = Context {
        nix: &nix,
        version: &about.version,
        memory: &hashes,
        archive: &BuildArchive::open(memory.archive())?,
        wanted: &differs,
        budget: KEPT_BYTES,
        scratch: &memory.scratch(),
        timeout: config.builder.timeout,
        witness: None,
    };
    let mut rebuilder = Rebuilder::new(&context, &about, &memory, &installed, options)?;
    let limit = options.time_limit.map(|limit| limit.saturating_sub(start.elapsed()));
    stop::when_told(&nix, limit, || rebuilder.run(signer.as_mut(), watch))??;
    Ok(rebuilder.report(start.elapsed(), signer.map(Signer::finish)))
}
