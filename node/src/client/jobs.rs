//! Giving a builder work for its idle time, and listing or cancelling its work.

use std::path::Path;

use anyhow::Result;
use attest_protocol::nix::StorePath;

use super::Client;
use crate::{base::files, builder::JobReport, calls};

/// Bytes in a list of targets: some 500,000 store paths.
const LIST_BYTES: u64 = 32 << 20;

impl Client {
    /// Gives the builder derivations for its idle time. Returns how many it took, and how many it
    /// has attested already.
    pub fn rebuild(&self, targets: Vec<StorePath>, closure: bool) -> Result<(usize, usize)> {
        self.call(calls::Rebuild { targets, closure })
    }

    /// The builder's work: what runs, then what waits in the order of its turn.
    pub fn jobs(&self) -> Result<Vec<JobReport>> {
        self.call(calls::Jobs)
    }

    /// Ends the jobs with these `.drv` paths or package names, or else all. Returns their derivations.
    pub fn cancel_jobs(&self, names: Option<Vec<String>>) -> Result<Vec<StorePath>> {
        self.call(calls::CancelJobs(names))
    }

    /// The targets in a file, one to a line. A `#` at the start of a line or after a space begins a comment.
    pub fn read_targets(file: &Path) -> Result<Vec<String>> {
        let text = attest_protocol::text::decode_file(&files::read(file, LIST_BYTES)?);
        Ok(targets_in(&text.map_err(|error| files::locate(file, &error))?))
    }
}

pub(crate) fn targets_in(text: &str) -> Vec<String> {
    let is_comment = |line: &str, at: usize| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    let lines = text.lines().map(|line| {
        let comment = line.match_indices('#').map(|(at, _)| at).find(|at| is_comment(line, *at));
        line[..comment.unwrap_or(line.len())].trim()
    });
    lines.filter(|line| !line.is_empty()).map(str::to_owned).collect()
}
