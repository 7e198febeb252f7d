//! The arguments that several commands take.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow};
use attest_node::Client;
use attest_protocol::{PublicKey, nix::StorePath};

#[derive(clap::Args)]
pub(crate) struct Json {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Targets {
    /// Store paths, result links, FLAKE#ATTR, or attributes of the file given with -f
    #[arg(value_name = "TARGET", required_unless_present = "file")]
    pub names: Vec<String>,
    /// A Nix file to take attributes from
    #[arg(short, long)]
    pub file: Option<PathBuf>,
}

impl Targets {
    pub(crate) fn resolve(&self, client: &Client) -> Result<Vec<StorePath>> {
        // Evaluation can take minutes, so a stopped node is reported first.
        if self.file.is_some() || self.names.iter().any(|name| name.contains('#')) {
            client.expect_running()?;
        }
        client.resolve(self.file.as_deref(), &self.names)
    }
}

/// A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed
        .ok()
        .filter(|time| time.as_secs() < 1 << 32)
        .ok_or_else(|| "give a time like 30s, 10m or 2h".into())
}

pub(crate) fn public_key(text: &str) -> Result<PublicKey> {
    text.parse()
        .map_err(|error| anyhow!("that is not a public key: {error}; copy the one that `attest id` prints"))
}
