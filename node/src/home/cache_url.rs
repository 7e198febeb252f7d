//! The URL of a binary cache, as the settings give it.

use std::fmt;

use anyhow::{Result, ensure};
use attest_protocol::text;
use serde::Deserialize;

/// The URL of a binary cache, without a final slash.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct CacheUrl(String);

impl CacheUrl {
    /// Whether the URL holds a user's name or password.
    pub(crate) fn has_login(&self) -> bool {
        self.0.split('/').nth(2).is_some_and(|authority| authority.contains('@'))
    }
}

impl TryFrom<String> for CacheUrl {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        // Nix users paste these with `?priority=…`, which is no part of the address.
        let url = text.trim().split('?').next().unwrap_or_default().trim_end_matches('/');
        let valid = url.parse::<ureq::http::Uri>().is_ok_and(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        });
        ensure!(
            valid,
            "`{}` is not a mirror's URL or a cache's, like https://cache.example.org",
            text::one_line(&text)
        );
        Ok(Self(url.to_owned()))
    }
}

impl fmt::Display for CacheUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The `?priority=` of a URL, as Nix users write it.
pub(crate) fn priority_in(url: &str) -> Option<u32> {
    url.trim().split_once('?')?.1.split('&').find_map(|pair| pair.strip_prefix("priority=")?.parse().ok())
}
