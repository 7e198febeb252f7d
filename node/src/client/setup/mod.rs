//! `attest setup`: from an ordinary Nix to a running node, and back.
//!
//! [`Setup::survey`] looks and changes nothing, [`Setup::changes`] says what would be done, and
//! [`Setup::apply`] does it: the home, then the node, and `nix.conf` only once the node answers.
//! Each change outside the home is first noted in the home's `setup.json`, from which [`Undo`] works.

mod account;
mod actor;
mod apply;
mod caches;
mod changes;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod listen;
mod new_home;
mod nix_conf;
pub(crate) mod nix_settings;
mod nixos;
mod overrides;
mod own_keys;
mod process;
mod record;
mod survey;
mod systemd;
mod undo;
mod unit;

pub use self::{caches::Voter, nixos::nixos_lines, survey::Setup, undo::Undo};

/// What the user may choose. A home that exists keeps its name, store and ports.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Choices {
    /// The name in the node's keys, in place of the host's.
    pub name: Option<String>,
    /// Nix's `--store`, in place of the one in Nix's settings.
    pub nix_store: Option<String>,
    /// The port for Nix, in place of 7340. 0 picks a free one.
    pub http_port: Option<u16>,
    /// The port for peers, in place of 7341. 0 picks a free one.
    pub peer_port: Option<u16>,
    /// Whether to start the node as a plain process, although systemd runs.
    pub no_service: bool,
}

/// One thing that would be done, for the user to read.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    /// What and where.
    pub what: String,
    /// The lines that it would write, or other details.
    pub lines: Vec<String>,
}

impl Change {
    fn new(what: String, lines: impl IntoIterator<Item = String>) -> Self {
        Self { what, lines: lines.into_iter().collect() }
    }
}
