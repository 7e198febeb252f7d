//! The arguments that several commands take.

mod targets;

use std::{num::NonZeroU32, str::FromStr, time::Duration};

use anyhow::{Result, anyhow};
use attest_node::Home;
use attest_protocol::PublicKey;
use bytesize::ByteSize;

pub(crate) use self::targets::{Evaluation, Named, Targets};

#[derive(clap::Args)]
pub(crate) struct Json {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Force {
    /// Take the key although a binary cache signs with it too
    #[arg(long)]
    force: bool,
}

impl Force {
    /// A key that signs builds and requests.
    pub(crate) fn signing_key(&self, home: &Home, text: &str) -> Result<PublicKey> {
        let key = public_key(text)?;
        if self.force { Ok(key) } else { home.expect_signing_key(&key).map(|()| key) }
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

pub(crate) fn size(text: &str) -> Result<ByteSize, String> {
    text.trim().parse().map_err(|_| "give a size like 500MiB or 1.5GiB".into())
}

pub(crate) fn whole<T: FromStr>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| "give a whole number, like 10".into())
}

pub(crate) fn positive(text: &str) -> Result<NonZeroU32, String> {
    text.trim().parse().map_err(|_| "give a whole number from 1 up, like 2".into())
}

pub(crate) fn port(text: &str) -> Result<u16, String> {
    text.trim().parse().map_err(|_| "give a port from 0 to 65535".into())
}

pub(crate) fn public_key(text: &str) -> Result<PublicKey> {
    text.parse()
        .map_err(|error| anyhow!("that is not a public key: {error}; copy the one that `attest id` prints"))
}
