//! What a check found. These types are the JSON that `--json` prints, so they only gain fields.

use std::fmt;

use attest_protocol::nix::StorePath;
use serde::Serialize;

use crate::nix::changes::Change;

/// Every path of a runtime closure.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// The paths that were named.
    pub targets: Vec<StorePath>,
    /// Their closure, dependencies first.
    pub paths: Vec<Checked>,
    /// The derivations that are left to build. After a dry run, those that the run would have built.
    pub left: Vec<StorePath>,
    /// How many builds this run made.
    pub builds: usize,
    /// How long it took.
    pub seconds: u64,
    /// The version of Nix.
    pub nix: String,
    /// The platform of this machine.
    pub system: String,
    /// What was signed, if that was asked for.
    pub signing: Option<Signing>,
}

/// One installed path.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Checked {
    /// The path.
    pub path: StorePath,
    /// What was found.
    pub result: Finding,
    /// Its derivation, if one was found.
    pub drv: Option<StorePath>,
    /// Why it has that result, where the result does not say.
    pub reason: Option<String>,
    /// The first files in which the build differs from what is installed.
    pub files: Vec<Change>,
    /// How many files differ in all.
    pub differing_files: usize,
    /// The end of the log of a build that failed.
    pub log_tail: Option<String>,
}

/// What a check can find of a path, the worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Finding {
    /// Two builds agree with each other and not with what is installed, or it does not match its own hash.
    Contradicted,
    /// Two builds differ from each other and from what is installed.
    Unreproducible,
    /// Its build ran and failed.
    Failed,
    /// Its build could not be run here.
    Unbuildable,
    /// It has not been built yet.
    Skipped,
    /// Its path follows from its contents, so there is nothing to build.
    ContentAddressed,
    /// A build gave the installed bytes.
    Reproduced,
}

/// What became of the builds that were to be signed.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Signing {
    /// Attestations that this run added to the node's log.
    pub signed: usize,
    /// Derivations that were not signed, because no public cache was found to have their outputs.
    pub private: usize,
    /// Why some builds could not be signed, if any could not.
    pub problem: Option<String>,
}

impl Checked {
    pub(super) fn new(path: &StorePath, result: Finding, reason: Option<String>) -> Self {
        Self {
            path: path.clone(),
            result,
            drv: None,
            reason,
            files: Vec::new(),
            differing_files: 0,
            log_tail: None,
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Contradicted => "contradicted",
            Self::Unreproducible => "unreproducible",
            Self::Failed => "failed",
            Self::Unbuildable => "unbuildable",
            Self::Skipped => "skipped",
            Self::ContentAddressed => "content-addressed",
            Self::Reproduced => "reproduced",
        })
    }
}
