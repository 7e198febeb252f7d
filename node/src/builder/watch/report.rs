//! What is said of a watched flake. These types are JSON, in files and for users, so they only gain fields.

use attest_protocol::nix::{NarHash, StorePath};
use serde::{Deserialize, Serialize};

use crate::{nix::changes::Change, verdicts::Cause};

/// Items in each list of a report.
pub(super) const LISTED: usize = 500;

/// A flake that is watched, or was.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WatchedFlake {
    /// What names it in the API.
    pub id: String,
    /// Its reference and attribute.
    pub flake: String,
    /// The seconds between two looks at it, while it is watched.
    pub every: Option<u64>,
    /// When it was last looked at, in seconds since 1970.
    pub looked: Option<u64>,
    /// Why it is not being rebuilt.
    pub problem: Option<String>,
    /// Oldest first.
    pub revisions: Vec<RevisionSummary>,
}

/// One revision in figures.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RevisionSummary {
    /// The id of its flake.
    pub id: String,
    /// The reference and attribute of its flake.
    pub flake: String,
    /// Its place among those that this node has seen, from 1.
    pub number: u64,
    /// Its commit, or the hash of its tree.
    pub revision: String,
    /// When this node first saw it, in seconds since 1970.
    pub seen: u64,
    /// How far it has come.
    pub state: RevisionState,
    /// Its derivations, by what became of them. Downloads prove themselves, and are left out.
    pub counts: Counts,
    /// The share that is reproduced of those that could be compared, from 0 to 1.
    pub share: Option<f64>,
}

/// How far a revision has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RevisionState {
    /// Some derivations wait.
    Building,
    /// None waits.
    Complete,
    /// Its work was dropped, for a newer revision or because the flake is no longer watched.
    Dropped,
}

/// Derivations, by what became of them.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    /// Another build or a cache has the same bytes, and none has others.
    pub reproduced: u64,
    /// Another build or a cache has other bytes.
    pub differing: u64,
    /// It is attested, and there is nothing to compare it with.
    pub uncompared: u64,
    /// Its build failed, could not run, or was cancelled.
    pub failed: u64,
    /// It has not been built.
    pub waiting: u64,
}

/// All that is said of one revision.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RevisionReport {
    /// Its figures.
    #[serde(flatten)]
    pub summary: RevisionSummary,
    /// What went wrong in its evaluation.
    pub problem: Option<String>,
    /// The first 500 that differ, those in which a difference begins first.
    pub differing: Vec<Differing>,
    /// The first 500 that failed.
    pub failed: Vec<Unattested>,
    /// What is otherwise than in the revision before.
    pub changes: Option<Changes>,
}

/// A derivation with two results.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Differing {
    /// The first of its outputs that differs.
    pub out: StorePath,
    /// Whose result differs from this node's.
    pub other: String,
    /// The hashes of this node's result and of that one.
    pub nar_hashes: [NarHash; 2],
    /// Whether the difference is its own.
    pub cause: Cause,
    /// Where the difference begins.
    pub roots: Vec<StorePath>,
    /// The first 20 files that differ.
    pub files: Vec<Change>,
    /// How many differ.
    pub differing_files: usize,
    /// Why the files could not be compared.
    pub files_problem: Option<String>,
}

/// A derivation that could not be attested.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unattested {
    /// The derivation.
    pub drv: StorePath,
    /// Why.
    pub reason: String,
}

/// The difference between two revisions. Packages go by their names without versions, and each list has 500 at most.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// The revision before.
    pub since: String,
    /// How many packages have another derivation than they had then.
    pub rebuilt: usize,
    /// Packages that it did not have.
    pub added: Vec<String>,
    /// Packages that it had, and this one has not.
    pub removed: Vec<String>,
    /// Packages that differ, and did not.
    pub now_differing: Vec<String>,
    /// Packages that are reproduced, and differed or failed.
    pub now_reproduced: Vec<String>,
    /// Packages that fail, and did not.
    pub now_failing: Vec<String>,
}
