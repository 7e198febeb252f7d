//! The replies that are put together from several parts of the node.

use attest_protocol::{PublicKey, nix::StorePath};
use serde::{Deserialize, Serialize};

use crate::{base::CacheStats, builder::MachineStatus, home::Identity, verdicts::TrustReport};

/// A running node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Who it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// Its Nix version.
    pub nix: String,
    /// The connected peers, then configured ones that are not.
    pub peers: Vec<PeerStatus>,
    /// Whom it trusts and follows.
    #[serde(flatten)]
    pub trust: TrustReport,
    /// Entries in its own log.
    pub own_entries: u64,
    /// Its builder, if it has one.
    pub builder: Option<BuilderStatus>,
    /// Its own requests that have not expired.
    pub open_requests: usize,
    /// Those of them that `attest requests` lists, since they are undecided or a builder is at work.
    #[serde(default)]
    pub active_requests: usize,
    /// The size of its database.
    pub disk_bytes: u64,
    /// About how much of that the logs of other signers take, which is what `logs.keep` bounds.
    #[serde(default)]
    pub log_bytes: u64,
    /// What needs its operator.
    pub problems: Vec<String>,
    /// The paths whose bytes in a cache are contradicted by builds, and so withheld.
    #[serde(default)]
    pub contradicted: Vec<StorePath>,
}

/// One peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Where it is.
    pub address: String,
    /// Whether it is connected now.
    pub connected: bool,
    /// Its signing key, once it has said.
    pub key: Option<PublicKey>,
    /// Whether it takes builds.
    pub builder: bool,
    /// Whether it is offered this node's requests.
    #[serde(default)]
    pub gets_requests: bool,
    /// Why it is not connected, or why catching up from it last failed.
    pub problem: Option<String>,
}

impl PeerStatus {
    pub(crate) fn away(address: String, problem: Option<String>) -> Self {
        Self { address, connected: false, key: None, builder: false, gets_requests: false, problem }
    }
}

/// A builder's work.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BuilderStatus {
    /// Derivations that wait.
    pub queued: usize,
    /// Derivations being built.
    pub building: Vec<StorePath>,
    /// Keys on its allow list.
    pub allowed: Vec<PublicKey>,
    /// The machines of its farm.
    #[serde(default)]
    pub machines: Vec<MachineStatus>,
    /// Why the work for its idle time does not go on now.
    #[serde(default)]
    pub paused: Option<String>,
}

/// The figures of both caches.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Caches {
    /// Signed narinfo replies, in memory.
    pub narinfo: CacheStats,
    /// Fetched and rewritten NARs, on disk.
    pub nar: CacheStats,
}

/// Says that bytes follow the reply, up to the end of the connection.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BytesFollow;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Surroundings {
    pub identity: Identity,
    /// `nix.store`.
    pub store: Option<String>,
    pub is_builder: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub path: StorePath,
    /// Why the node itself cannot use its store.
    pub store_problem: Option<String>,
}
