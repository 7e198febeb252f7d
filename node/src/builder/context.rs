//! What builds are run with, by a node's builder or by `attest check`.

use std::{path::Path, time::Duration};

use attest_protocol::record::Contents;

use super::witness::Witness;
use crate::{contents::Memory, nars::BuildArchive, nix::Nix};

pub(crate) struct Context<'a> {
    pub nix: &'a Nix,
    /// What `nix --version` says.
    pub version: &'a str,
    pub memory: &'a dyn Memory,
    /// Takes the build logs, and the results outside the store that `wanted` picks, within `budget`.
    pub archive: &'a BuildArchive,
    pub wanted: &'a dyn Fn(&Contents) -> bool,
    pub budget: u64,
    pub scratch: &'a Path,
    pub timeout: Duration,
    /// Takes note of the inputs that had to be built.
    pub witness: Option<&'a Witness>,
}
