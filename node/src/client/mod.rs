//! A running node, as a program on the same machine sees it.

mod build;
mod caches;
pub(crate) mod check;
mod compare;
mod doctor;
mod fetch;
mod flakes;
mod gc;
mod hook;
mod invite;
mod jobs;
mod proof;
pub(crate) mod setup;
mod target;

use std::{
    cell::RefCell,
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{PublicKey, log::Hash, nix::StorePath};

use self::proof::write_proof;
pub use self::{
    build::{BuildFailed, BuildOptions, BuildReport, How, Step},
    caches::{CacheKind, Tuning},
    compare::Comparison,
    doctor::{Diagnosis, Severity},
    flakes::{Disputed, Exported, Submitted, Undecided},
    gc::{GcOptions, GcReport},
    invite::{Invite, Joining, Newcomer},
    proof::{ProofReport, verify_proof},
    target::cas,
};
use crate::{
    calls::{self, Answer, BytesFollow, Call, NodeStatus, with_socket},
    db::DatabaseReport,
    home::Home,
    logs,
    nix::Nix,
    requests::Progress,
    verdicts::{Audit, CacheDifference, Difference, Exception, OutputReport},
};

/// Calls the node of a home.
#[derive(Debug)]
pub struct Client {
    pub(crate) home: Home,
    warnings: RefCell<Vec<String>>,
    notes: RefCell<Vec<String>>,
}

/// No node is running on the home.
#[derive(Debug, thiserror::Error)]
#[error("the node of {0} is not running; start it with `attest node`")]
pub struct NotRunning(String);

impl Client {
    /// Connects to nothing yet.
    pub fn new(home: Home) -> Self {
        Self { home, warnings: RefCell::default(), notes: RefCell::default() }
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
                let _lock = self.home.lock()?;
                logs::repair(&self.home, &|_| Ok(()))
            }
            other => other,
        }
    }

    pub(crate) fn nix(&self) -> Result<Nix> {
        Nix::new(self.home.config()?.nix.store.as_deref())
    }

    pub(crate) fn call<C: Call>(&self, call: C) -> Result<C::Reply> {
        self.exchange(call).map(|(reply, _)| reply)
    }

    /// Makes a call, and returns the bytes that follow its reply.
    fn open(&self, call: impl Call<Reply = BytesFollow>) -> Result<BufReader<UnixStream>> {
        self.exchange(call).map(|(_, bytes)| bytes)
    }

    fn exchange<C: Call>(&self, call: C) -> Result<(C::Reply, BufReader<UnixStream>)> {
        let home = self.home.path().display();
        let mut connection = match with_socket(&self.home, |path| UnixStream::connect(path)) {
            Ok(connection) => connection,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                self.home.expect_made()?;
                return Err(NotRunning(home.to_string()).into());
            }
            Err(error) => {
                return Err(anyhow!(
                    "cannot reach the node of {home}: {error}; run this as the home's owner"
                ));
            }
        };
        let mut line = calls::encode(&call)?.into_bytes();
        line.push(b'\n');
        let sent = connection.write_all(&line);
        let mut reader = BufReader::new(connection);
        line.clear();
        let whole = sent.and_then(|()| reader.read_until(b'\n', &mut line)).is_ok() && line.ends_with(b"\n");
        anyhow::ensure!(whole, "the node stopped before it answered; see its log");
        let answer: Answer<C::Reply> =
            serde_json::from_slice(&line).context("the running node is of another release; restart it")?;
        self.warnings.replace(answer.warnings);
        Ok((answer.result.map_err(|error| anyhow!(error))?, reader))
    }
}
