//! Getting derivations from the peers that evaluated them. Each path proves itself by its address.

use std::collections::BTreeMap;

use anyhow::Result;
use attest_protocol::{
    limits::REQUEST_DERIVATIONS,
    nix::{PathInfo, StorePath},
    wire::Ask,
};
use libp2p::PeerId;

use super::{Nars, fetcher::Fetcher};
use crate::{
    base::{blocking, files::Scratch},
    nix::Spool,
};

impl Nars {
    /// Brings what it can into the store, and returns the rest.
    pub(crate) async fn fetch_derivations(&self, drvs: Vec<StorePath>) -> Result<Vec<StorePath>> {
        let missing = async |drvs: Vec<StorePath>| {
            let nix = self.parts.nix.clone();
            blocking(move || nix.missing(&drvs)).await.map(Vec::from_iter)
        };
        let mut wanted = missing(drvs).await?;
        for peer in self.parts.network.peers_preferring(&self.parts.logs.followed()) {
            for drvs in wanted.chunks(REQUEST_DERIVATIONS) {
                if let Err(error) = self.derivations_from(peer, drvs).await {
                    tracing::debug!("getting derivations from {peer}: {error:#}");
                }
            }
            wanted = missing(wanted).await?;
        }
        Ok(wanted)
    }

    async fn derivations_from(&self, peer: PeerId, drvs: &[StorePath]) -> Result<()> {
        let fetcher =
            Fetcher { network: &self.parts.network, nix: &self.parts.nix, settings: &self.parts.settings };
        let closure = reached_from(drvs, fetcher.listing(&Ask::Derivations(drvs.to_vec()), peer).await?);
        if closure.is_empty() {
            return Ok(());
        }
        let scratch = self.parts.scratch.clone();
        let spool = Spool::for_checked(&scratch)?;
        fetcher.fill(&closure, peer, &spool).await?;
        let nix = self.parts.nix.clone();
        blocking(move || nix.import(&spool, &closure, &Scratch::new(&scratch)?.path().join("root"))).await
    }
}

/// Leaves out whatever a peer listed that was not asked for.
fn reached_from(drvs: &[StorePath], listed: Vec<PathInfo>) -> Vec<PathInfo> {
    let mut unseen: BTreeMap<_, _> = listed.into_iter().map(|info| (info.path.clone(), info)).collect();
    let (mut next, mut reached) = (drvs.to_vec(), Vec::new());
    while let Some(path) = next.pop() {
        if let Some(info) = unseen.remove(&path) {
            next.extend(info.references.iter().cloned());
            reached.push(info);
        }
    }
    reached
}
