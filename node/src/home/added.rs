//! `added.toml`: the peers and allowed keys that commands have added to a home whose `config.toml` lies in the Nix
//! store, as on NixOS. It has the same layout as that file.

use std::path::PathBuf;

use anyhow::Result;
use attest_protocol::{
    nix::STORE_DIR,
    text::{self, FileError},
};
use serde::Deserialize;

use super::{
    Home,
    config::{Allow, Config},
    peer_list::PeerName,
};
use crate::base::files;

const EMPTY: &str = "# What `attest peer`, `allow` and `join` have added to config.toml, which they cannot change.\nversion = 1\n";

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Added {
    #[serde(rename = "version")]
    _version: Option<u32>,
    network: Network,
    allow: Vec<Allow>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Network {
    peers: Vec<PeerName>,
}

impl Added {
    pub(super) fn parse(text: &str) -> Result<Self, FileError> {
        text::parse_toml(text)
    }
}

impl Home {
    pub(crate) fn added_file(&self) -> PathBuf {
        self.0.join("added.toml")
    }

    /// Whether Nix makes `config.toml`, so that no command can change it.
    pub(crate) fn has_generated_config(&self) -> bool {
        self.config_file().canonicalize().is_ok_and(|file| file.starts_with(STORE_DIR))
    }

    pub(super) fn added_text(&self) -> Result<String> {
        let file = self.added_file();
        if file.exists() { files::read_text(&file) } else { Ok(EMPTY.to_owned()) }
    }

    /// Adds what `config` does not say itself.
    pub(super) fn complete(&self, mut config: Config) -> Result<Config> {
        let added = Added::parse(&self.added_text()?);
        let Added { mut network, mut allow, .. } =
            added.map_err(|error| files::locate(&self.added_file(), &error))?;
        network.peers.retain(|peer| !config.network.peers.0.contains(peer));
        allow.retain(|allow| config.allowed(allow.key.id()).is_none());
        config.network.peers.0.append(&mut network.peers);
        config.allow.append(&mut allow);
        Ok(config)
    }
}
