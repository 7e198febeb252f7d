//! A running node, as a program on the same machine sees it.

mod build;
mod caches;
pub(crate) mod check;
pub(crate) mod ci;
mod compare;
mod connection;
mod copies;
mod doctor;
mod fetch;
mod flakes;
mod gc;
mod hook;
pub(crate) mod invite;
pub(crate) mod jobs;
mod lists;
mod proof;
mod publish;
mod release;
mod requests;
mod run;
pub(crate) mod setup;
mod sign_builds;
mod signing_key;
mod target;
mod watch;

use std::{
    cell::RefCell,
    io::Read,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use attest_protocol::{PublicKey, log::Hash, nix::StorePath};

use self::proof::write_proof;
pub use self::{
    build::{BuildFailed, BuildOptions, BuildReport, How, Step},
    caches::{CacheKind, Tuning, inspect},
    compare::Comparison,
    connection::NotRunning,
    doctor::{Diagnosis, Severity},
    fetch::Fetching,
    flakes::{Disputed, Exported, Submitted, Undecided},
    gc::{GcOptions, GcReport},
    invite::{Invite, Joining, Newcomer, Pairing, PairingCode},
    lists::Allowed,
    proof::{ProofReport, verify_proof},
    requests::LogCursor,
    run::RunReport,
    target::cas,
};
use crate::{
    calls::{self, NodeStatus},
    db::DatabaseReport,
    home::{Config, Home, Identity},
    logs,
    nix::{EvalOptions, Nix},
    requests::Progress,
    verdicts::{Audit, CacheDifference, Difference, Exception, OutputReport},
};

/// Longer than a node takes to end its builds and open its database.
const RESTART_WITHIN: Duration = Duration::from_secs(60);

/// Calls the node of a home.
#[derive(Debug)]
pub struct Client {
    pub(crate) home: Home,
    warnings: RefCell<Vec<String>>,
    notes: RefCell<Vec<String>>,
    arguments: RefCell<EvalOptions>,
}

impl Client {
    /// Connects to nothing yet.
    pub fn new(home: Home) -> Self {
        Self { home, warnings: RefCell::default(), notes: RefCell::default(), arguments: RefCell::default() }
    }

    /// Has later calls evaluate their targets with these options.
    pub fn evaluate_with(&self, options: EvalOptions) {
        self.arguments.replace(options);
    }

    /// What the user should know of how targets were resolved, and what the node last said is
    /// wrong with its settings files.
    pub fn warnings(&self) -> Vec<String> {
        [&self.notes, &self.warnings].into_iter().flat_map(|lines| lines.borrow().clone()).collect()
    }

    pub(crate) fn note(&self, line: String) {
        let (line, mut notes) = (attest_protocol::text::one_line(&line), self.notes.borrow_mut());
        if !notes.contains(&line) {
            notes.push(line);
        }
    }

    /// Has the node take up its settings files. Returns whether it is running.
    pub fn reload(&self) -> Result<bool> {
        match self.expect_running() {
            Err(error) if error.is::<NotRunning>() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Has the running node start again with its settings as they are now, and waits until it answers.
    pub fn restart(&self) -> Result<()> {
        self.call(calls::Restart)?;
        let start = Instant::now();
        while let Err(error) = self.expect_running() {
            ensure!(
                start.elapsed() < RESTART_WITHIN,
                "the node did not start again, and its log says why: {error:#}"
            );
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Fails unless the node is running.
    pub fn expect_running(&self) -> Result<()> {
        self.call(calls::Reload)
    }

    /// Its state.
    pub fn status(&self) -> Result<NodeStatus> {
        self.call(calls::Status)
    }

    /// The verdict on each output of the targets.
    pub fn query(&self, targets: Vec<StorePath>, deep: bool) -> Result<Vec<OutputReport>> {
        self.call(calls::Query { targets, deep })
    }

    /// Asks builders to attest the targets. Returns the request's id and its derivations.
    pub fn submit(
        &self,
        targets: Vec<StorePath>,
        closure: bool,
        lifetime: Duration,
    ) -> Result<(Hash, Vec<StorePath>)> {
        self.call(calls::Submit { targets, closure, seconds: lifetime.as_secs() })
    }

    /// How far a request has come.
    pub fn progress(&self, request: Hash) -> Result<Progress> {
        self.call(calls::Progress(request))
    }

    /// Sorts the closure of installed paths by verdict.
    pub fn audit(&self, roots: Vec<StorePath>, deep: bool) -> Result<Audit> {
        self.call(calls::Audit { roots, deep })
    }

    /// Why the results of the targets' outputs differ, for those that do.
    pub fn differences(&self, targets: Vec<StorePath>) -> Result<Vec<Difference>> {
        self.call(calls::Differences(targets))
    }

    /// The outputs of the targets for which a build gave other bytes than a cache signed.
    pub fn cache_differences(&self, targets: Vec<StorePath>) -> Result<Vec<CacheDifference>> {
        self.call(calls::CacheDifferences(targets))
    }

    /// The disputed outputs in the targets' runtime closures, and whether each could rest on `operator`.
    pub fn exceptions(&self, targets: Vec<StorePath>, operator: String) -> Result<Vec<Exception>> {
        self.call(calls::Exceptions { targets, operator })
    }

    /// The name of a builder, and its log of the target's build.
    pub fn build_log(&self, target: StorePath, builder: Option<String>) -> Result<(String, String)> {
        self.call(calls::BuildLog { target, builder })
    }

    /// Writes a proof of the targets' verdicts.
    pub fn export_proof(&self, targets: Vec<StorePath>, deep: bool, file: &Path) -> Result<()> {
        let mut rest = self.open(calls::Proof { targets, deep })?;
        let mut bytes = Vec::new();
        rest.read_to_end(&mut bytes)?;
        write_proof(file, &bytes)
    }

    /// Takes back this node's attestations of the targets. Returns their positions in its log.
    pub fn retract(&self, targets: Vec<StorePath>, reason: String) -> Result<Vec<u64>> {
        self.call(calls::Retract { targets, reason })
    }

    /// Ends this node's signing key, standing by the first `keep` entries of its log.
    pub fn revoke(&self, keep: u64, reason: String) -> Result<()> {
        self.call(calls::Revoke { keep, reason }).map(drop)
    }

    /// Replaces this node's signing key, and returns the new one.
    pub fn rotate(&self) -> Result<PublicKey> {
        self.call(calls::Rotate)
    }

    /// Lets a restored node sign on from the entries that it holds, and returns how many.
    pub fn resume_signing(&self) -> Result<u64> {
        self.call(calls::ResumeSigning)
    }

    /// Checks the database, with the node running or not, and repairs it if it is damaged.
    pub fn verify_database(&self) -> Result<DatabaseReport> {
        match self.call(calls::VerifyDatabase) {
            Err(error) if error.is::<NotRunning>() => {
                let home = &self.home;
                home.as_owner(|| home.lock().and_then(|_lock| logs::repair(home, &|_| Ok(()))))
            }
            other => other,
        }
    }

    /// The node's name, keys and addresses. A user who cannot read the home needs the node running.
    pub fn identity(&self) -> Result<Identity> {
        if self.home.is_closed() { Ok(self.call(calls::Describe)?.identity) } else { self.home.identity() }
    }

    /// The node's settings. A user who cannot read them gets the defaults, with the node's store.
    pub(crate) fn config(&self) -> Result<Config> {
        if !self.home.is_closed() {
            return self.home.config();
        }
        let (node, mut config) = (self.call(calls::Describe)?, Config::default());
        (config.nix.store, config.builder.enabled, config.http.listen) =
            (node.store, node.is_builder, node.identity.http.parse()?);
        Ok(config)
    }

    pub(crate) fn nix(&self) -> Result<Nix> {
        Ok(Nix::new(self.config()?.nix.store.as_deref())?.with_arguments(self.arguments.borrow().clone()))
    }
}
