//! `config.toml`: how this node runs. `docs/configuration.md` describes each setting.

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
use serde::{Deserialize, Deserializer, de};

use super::address::{Address, RelayAddress};

pub(super) const DEFAULT_LISTEN: [&str; 2] = ["/ip4/0.0.0.0/tcp/7341", "/ip4/0.0.0.0/udp/7341/quic-v1"];
pub(super) const DEFAULT_HTTP: &str = "127.0.0.1:7340";

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    #[serde(rename = "version")]
    _version: Option<u32>,
    pub nix: Nix,
    pub network: Network,
    pub http: Http,
    pub builder: Builder,
    pub hook: crate::calls::ops::HookConfig,
    pub rebuild: crate::calls::ops::RebuildConfig,
    pub keys: KeyFiles,
    pub limits: Limits,
    pub cache: crate::nars::Config,
    pub flakes: crate::calls::flakes::Config,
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
    pub peers: Vec<Address>,
    pub discovery: bool,
    pub discovery_peers: u16,
    pub mdns: bool,
    pub relays: Vec<RelayAddress>,
    pub serve_relay: bool,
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
    pub keep: ByteSize,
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
    pub signer_disk: ByteSize,
    pub closure_size: ByteSize,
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
            (self.keys != new.keys, "keys"),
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
            peers: Vec::new(),
            // It starts from configured peers, so a node that has none still contacts nobody.
            discovery: true,
            // Above the 12 that gossipsub's mesh takes at most.
            discovery_peers: 16,
            mdns: false,
            relays: Vec::new(),
            serve_relay: false,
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
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 256,
            ban: Duration::from_secs(600),
            // Some 40 million attestations.
            signer_disk: ByteSize::gib(64),
            closure_size: ByteSize::gib(16),
            nar_size: ByteSize::gib(64),
        }
    }
}

/// Reads `HOST:PORT`, where the host is an IP address or `localhost`.
pub(super) fn parse_host_and_port(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| format!("`{}` is not an address and port, like {DEFAULT_HTTP}", text::one_line(text)))
}

fn host_and_port<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    parse_host_and_port(&String::deserialize(from)?).map_err(de::Error::custom)
}

pub(crate) fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let parsed = humantime::parse_duration(String::deserialize(from)?.trim()).ok();
    let whole = parsed.filter(|duration| (1..1 << 31).contains(&duration.as_secs()));
    whole.ok_or_else(|| de::Error::custom("not a time of a second or more, like \"90s\" or \"2h\""))
}
