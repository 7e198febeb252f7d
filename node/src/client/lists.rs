//! The peers, mirrors and allowed keys that a home's settings list.

use anyhow::Result;
use attest_protocol::PublicKey;
use serde::Serialize;

use super::{Client, NotRunning};
use crate::{
    calls::PeerStatus,
    home::{Address, Home, PeerName},
};

/// A key that may submit builds.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Allowed {
    /// The key.
    pub key: PublicKey,
    /// Whether it may name flakes on this machine's disk.
    pub local_flakes: bool,
}

impl Home {
    /// Whether the settings make it a builder.
    pub fn is_builder(&self) -> Result<bool> {
        Ok(self.config()?.builder.enabled)
    }

    /// Where the settings have the node keep its log published.
    pub fn published_at(&self) -> Result<Option<String>> {
        Ok(self.config()?.publish.to.map(|place| place.to_string()))
    }

    /// The keys that may submit builds.
    pub fn allowed(&self) -> Result<Vec<Allowed>> {
        let allow = self.config()?.allow.into_iter();
        Ok(allow.map(|it| Allowed { key: it.key, local_flakes: it.local_flakes }).collect())
    }

    /// How many pairing codes could add to those.
    pub fn unused_codes(&self) -> Result<usize> {
        self.expect_open()?;
        Ok(self.codes()?.given.len())
    }

    /// The URLs of the mirrors, without their logins. The caches that vote are not among them.
    pub fn mirrors(&self) -> Result<Vec<String>> {
        Ok(self.config()?.cache.mirrors.iter().map(ToString::to_string).collect())
    }
}

impl Client {
    /// Each configured address, with the state of the node there, and whether this node is running.
    pub fn configured_peers(&self) -> Result<(Vec<PeerStatus>, bool)> {
        match self.call(crate::calls::ConfiguredPeers) {
            Err(error) if error.is::<NotRunning>() => {
                let peers = self.home.config()?.network.peers.0;
                Ok((peers.iter().map(|peer| PeerStatus::away(peer.to_string(), None)).collect(), false))
            }
            peers => Ok((peers?, true)),
        }
    }

    /// The configured addresses that a user means by `HOST`, `HOST:PORT`, a multiaddr, a URL, or the name of a node that
    /// is connected.
    pub fn peers_named(&self, typed: &str) -> Result<Vec<String>> {
        let (typed, peers) = (typed.trim(), self.home.config()?.network.peers);
        let wanted = match PeerName::typed(typed)? {
            PeerName::Node(address) => address,
            // Removing it says if it is not listed.
            PeerName::Host(url) => return Ok(vec![url.to_string()]),
        };
        let configured = peers.nodes();
        let (host, port) = wanted.host_and_port();
        let has_port = typed.ends_with(&format!(":{port}"));
        let fits = |peer: &&Address| match typed.starts_with('/') {
            true => {
                peer.0.to_string() == wanted.to_string()
                    || peer.0.to_string().starts_with(&format!("{wanted}/p2p/"))
            }
            false => peer.host_and_port().0 == host && (!has_port || peer.host_and_port().1 == port),
        };
        let mut found = Vec::from_iter(configured.iter().filter(fits).map(ToString::to_string));
        if found.is_empty() {
            let named = self.configured_peers().unwrap_or_default().0.into_iter();
            found.extend(
                named
                    .filter(|it| it.key.as_ref().is_some_and(|key| key.name() == typed))
                    .map(|it| it.address),
            );
        }
        anyhow::ensure!(!found.is_empty(), "`{typed}` is not among the peers; see `attest peer list`");
        Ok(found)
    }
}
