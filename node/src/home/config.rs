//! All of `config.toml`: each setting, its default, and whether a change needs a restart.
//! `docs/configuration.md` describes each setting.

use std::{
    net::SocketAddr,
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
    time::Duration,
};

use attest_protocol::{
    KeyId, PublicKey,
    text::{self, FileError},
};
use bytesize::ByteSize;
use serde::Deserialize;

use super::{
    address::{Address, RelayAddress},
    cache_url::CacheUrl,
    destination::Destination,
    hours::Hours,
    machines::Machine,
    peer_list::PeerList,
    values::{Keep, duration, host_and_port, memory, patterns, size, some_size},
};

pub(super) const DEFAULT_LISTEN: [&str; 4] = [
    "/ip4/0.0.0.0/tcp/7341",
    "/ip4/0.0.0.0/udp/7341/quic-v1",
    "/ip6/::/tcp/7341",
    "/ip6/::/udp/7341/quic-v1",
];
/// An item enters on its fourth request: one install asks once or twice, so that is a second user.
const THRESHOLD: NonZeroU32 = NonZeroU32::MIN.saturating_add(3);

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    #[serde(rename = "version")]
    _version: Option<u32>,
    pub nix: Nix,
    pub network: Network,
    pub http: Http,
    pub builder: Builder,
    pub hook: Hook,
    pub rebuild: Rebuild,
    pub publish: Publish,
    pub keys: KeyFiles,
    pub limits: Limits,
    pub logs: Logs,
    pub cache: Cache,
    pub flakes: Flakes,
    pub users: Users,
    pub allow: Vec<Allow>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Nix {
    pub store: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Network {
    pub listen: Vec<Address>,
    pub announce: Vec<Address>,
    pub peers: PeerList,
    #[serde(deserialize_with = "duration")]
    pub read_every: Duration,
    pub discovery: bool,
    pub discovery_peers: u16,
    pub mdns: bool,
    pub relays: Vec<RelayAddress>,
    pub serve_relay: bool,
    pub share: Share,
    pub offer_to: OfferTo,
    pub private: bool,
    pub members: Vec<PublicKey>,
}

/// Which outputs peers may fetch.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Share {
    Attested,
    Accepted,
}

/// Which builders are offered this node's requests.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OfferTo {
    Known,
    All,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Http {
    #[serde(deserialize_with = "host_and_port")]
    pub listen: SocketAddr,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Builder {
    pub enabled: bool,
    pub jobs: NonZeroU16,
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    pub queue: NonZeroU32,
    #[serde(deserialize_with = "size")]
    pub keep: ByteSize,
    pub cores: Option<NonZeroU16>,
    #[serde(deserialize_with = "some_size")]
    pub disk: Option<ByteSize>,
    pub machines: Option<String>,
    /// What that file lists.
    #[serde(skip)]
    pub farm: Vec<Machine>,
}

/// Patterns of the package names that the build hook may attest.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Hook {
    #[serde(deserialize_with = "patterns")]
    pub include: Vec<String>,
    #[serde(deserialize_with = "patterns")]
    pub exclude: Vec<String>,
}

/// When the backlog is worked on, and how often a derivation of it is tried.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Rebuild {
    pub attempts: NonZeroU32,
    #[serde(deserialize_with = "duration")]
    pub retry_after: Duration,
    pub quiet_hours: Option<Hours>,
    #[serde(deserialize_with = "size")]
    pub min_free: ByteSize,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Cache {
    pub mirrors: Vec<CacheUrl>,
    pub narinfo_budget: u64,
    pub narinfo_threshold: NonZeroU32,
    #[serde(deserialize_with = "size")]
    pub nar_budget: ByteSize,
    pub nar_threshold: NonZeroU32,
    #[serde(deserialize_with = "duration")]
    pub cold_after: Duration,
    #[serde(deserialize_with = "size")]
    pub min_free: ByteSize,
    #[serde(deserialize_with = "size")]
    pub signature_budget: ByteSize,
    /// 0 is off.
    pub submit_after: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Logs {
    pub keep: Keep,
}

/// Where the node keeps its log published.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Publish {
    pub to: Option<Destination>,
    pub nars: bool,
    #[serde(deserialize_with = "duration")]
    pub every: Duration,
}

/// Limits on each run of Nix that fetches or evaluates a flake.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Flakes {
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    #[serde(deserialize_with = "memory")]
    pub memory: ByteSize,
}

/// What the machine's other users may do.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Users {
    /// Unless it is set, only the machine's service serves them.
    pub serve: Option<bool>,
    pub group: String,
}

/// Secret keys that are kept outside the home.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct KeyFiles {
    pub signing: Option<PathBuf>,
    pub network: Option<PathBuf>,
    pub cache: Option<PathBuf>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Limits {
    pub connections: u32,
    #[serde(deserialize_with = "duration")]
    pub ban: Duration,
    #[serde(deserialize_with = "duration")]
    pub restore_wait: Duration,
    #[serde(deserialize_with = "size")]
    pub signer_disk: ByteSize,
    #[serde(deserialize_with = "size")]
    pub closure_size: ByteSize,
    #[serde(deserialize_with = "size")]
    pub nar_size: ByteSize,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Allow {
    pub key: PublicKey,
    #[serde(default)]
    pub local_flakes: bool,
}

impl Config {
    pub(crate) fn parse(text: &str) -> Result<Self, FileError> {
        text::parse_toml(text)
    }

    pub(crate) fn allowed(&self, key: KeyId) -> Option<&Allow> {
        self.allow.iter().find(|allow| allow.key.id() == key)
    }

    /// Whether a key is one of those that a private network lists.
    pub(crate) fn is_member(&self, key: KeyId) -> bool {
        self.network.members.iter().any(|member| member.id() == key)
    }

    /// The first setting that differs and that a running node cannot take up.
    pub(crate) fn needs_restart(&self, new: &Self) -> Option<&'static str> {
        let changes = [
            (self.nix != new.nix, "nix.store"),
            (self.network.listen != new.network.listen, "network.listen"),
            (self.network.discovery != new.network.discovery, "network.discovery"),
            (self.network.discovery_peers != new.network.discovery_peers, "network.discovery_peers"),
            (self.network.mdns != new.network.mdns, "network.mdns"),
            (self.network.relays != new.network.relays, "network.relays"),
            (self.network.serve_relay != new.network.serve_relay, "network.serve_relay"),
            (self.network.private != new.network.private, "network.private"),
            (self.keys != new.keys, "keys"),
            (self.users != new.users, "users"),
            (self.http != new.http, "http.listen"),
            (self.builder.enabled != new.builder.enabled, "builder.enabled"),
            (self.builder.jobs != new.builder.jobs, "builder.jobs"),
            (self.limits.connections != new.limits.connections, "limits.connections"),
            (self.limits.ban != new.limits.ban, "limits.ban"),
        ];
        changes.into_iter().find_map(|(changed, name)| changed.then_some(name))
    }
}

impl Default for Network {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            announce: Vec::new(),
            peers: PeerList::default(),
            // An unchanged log costs one small request.
            read_every: Duration::from_secs(30),
            // It starts from configured peers, so a node that has none still contacts nobody.
            discovery: true,
            // Above the 12 that gossipsub's mesh takes at most.
            discovery_peers: 16,
            mdns: false,
            relays: Vec::new(),
            serve_relay: false,
            // What a home that does not say has always done. `init` writes the other.
            share: Share::Accepted,
            offer_to: OfferTo::Known,
            private: false,
            members: Vec::new(),
        }
    }
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: ([127, 0, 0, 1], 7340).into() }
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            enabled: false,
            // Each build may use every core, as under Nix's own default.
            jobs: NonZeroU16::MIN,
            // What Hydra gives a job.
            timeout: Duration::from_secs(10 * 3600),
            // Room for all of nixpkgs on one system.
            queue: NonZeroU32::MIN.saturating_add(199_999),
            keep: ByteSize::gib(10),
            cores: None,
            disk: None,
            machines: None,
            farm: Vec::new(),
        }
    }
}

impl Default for Hook {
    fn default() -> Self {
        Self { include: vec!["*".to_owned()], exclude: Vec::new() }
    }
}

impl Default for Rebuild {
    fn default() -> Self {
        // Enough to get past a download that was briefly gone.
        Self {
            attempts: NonZeroU32::MIN.saturating_add(2),
            retry_after: Duration::from_secs(3600),
            quiet_hours: None,
            min_free: ByteSize::gib(1),
        }
    }
}

impl Default for Publish {
    fn default() -> Self {
        // Followers look no more often, and a bucket charges for each write.
        Self { to: None, nars: false, every: Duration::from_secs(30) }
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            mirrors: Vec::new(),
            narinfo_budget: 5000,
            narinfo_threshold: THRESHOLD,
            nar_budget: ByteSize::gib(4),
            nar_threshold: THRESHOLD,
            cold_after: Duration::from_secs(7 * 24 * 3600),
            min_free: ByteSize::gib(1),
            // Some 100,000 paths, or forty systems.
            signature_budget: ByteSize::mib(64),
            submit_after: 0,
        }
    }
}

impl Default for Users {
    fn default() -> Self {
        Self { serve: None, group: "attest".to_owned() }
    }
}

impl Default for Flakes {
    fn default() -> Self {
        // Room to download nixpkgs and evaluate a NixOS system.
        Self { timeout: Duration::from_secs(600), memory: ByteSize::gib(8) }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 256,
            ban: Duration::from_secs(600),
            // Followers redial within 5 s, and discovery looks for a signer at least this often.
            restore_wait: Duration::from_secs(120),
            // Some 40 million attestations.
            signer_disk: ByteSize::gib(64),
            closure_size: ByteSize::gib(16),
            nar_size: ByteSize::gib(64),
        }
    }
}
