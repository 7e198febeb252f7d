//! The `[cache]` section of `config.toml`.

use std::{num::NonZeroU32, time::Duration};

use bytesize::ByteSize;
use serde::Deserialize;

use crate::upstream::Upstream;

/// An item enters on its fourth request: one install asks once or twice, so that is a second user.
const THRESHOLD: NonZeroU32 = NonZeroU32::MIN.saturating_add(3);

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {
    pub mirrors: Vec<Upstream>,
    pub narinfo_budget: u64,
    pub narinfo_threshold: NonZeroU32,
    pub nar_budget: ByteSize,
    pub nar_threshold: NonZeroU32,
    #[serde(deserialize_with = "crate::home::duration")]
    pub cold_after: Duration,
    pub min_free: ByteSize,
    pub signature_budget: ByteSize,
    /// 0 is off.
    pub submit_after: u32,
}

impl Default for Config {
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
