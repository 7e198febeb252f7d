//! `peers`, in the settings and in an invite: nodes to dial, and hosts of published logs to read.

use std::fmt;

use anyhow::Result;
use serde::Deserialize;

use super::{address::Address, cache_url::CacheUrl};

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum PeerName {
    Node(Address),
    Host(CacheUrl),
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
pub(crate) struct PeerList(pub Vec<PeerName>);

impl PeerName {
    /// As a user gives it to a command, which may be as a bare host.
    pub(crate) fn typed(text: &str) -> Result<Self> {
        let is_url = text.contains("://");
        anyhow::ensure!(
            is_url || text.trim().starts_with('/') || !text.contains('/'),
            "that is not an address; the URL of a published log begins with http:// or https://"
        );
        if is_url { text.to_owned().try_into() } else { Address::typed(text).map(Self::Node) }
    }

    pub(crate) fn node(&self) -> Option<&Address> {
        if let Self::Node(address) = self { Some(address) } else { None }
    }
}

impl TryFrom<String> for PeerName {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        if !text.contains("://") {
            return text.parse().map(Self::Node);
        }
        let shown = attest_protocol::text::one_line(text.rsplit('@').next().unwrap_or_default());
        CacheUrl::try_from(text).map(Self::Host).map_err(|_| {
            anyhow::anyhow!(
                "`{shown}` is not the http or https URL of a published log, like https://example.org/log"
            )
        })
    }
}

impl fmt::Display for PeerName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Node(address) => address.fmt(f),
            Self::Host(url) => url.fmt(f),
        }
    }
}

impl PeerList {
    pub(crate) fn nodes(&self) -> Vec<Address> {
        self.0.iter().filter_map(PeerName::node).cloned().collect()
    }

    pub(crate) fn hosts(&self) -> Vec<CacheUrl> {
        let url = |peer: &PeerName| if let PeerName::Host(url) = peer { Some(url.clone()) } else { None };
        self.0.iter().filter_map(url).collect()
    }
}
