//! Getting derivations from the peers that evaluated them. Each path proves itself by its address.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use attest_protocol::{
    limits::REQUEST_DERIVATIONS,
    nix::{PathInfo, StorePath},
    wire::Ask,
};
use libp2p::PeerId;

use crate::{
    base::{blocking, files::Scratch},
    builder::Fetcher,
    nix::Spool,
    serve::Desk,
};

/// Brings what it can into the store, and returns the rest.
pub(crate) async fn from_peers(desk: &Arc<Desk>, drvs: Vec<StorePath>) -> Result<Vec<StorePath>> {
    let missing = async |drvs: Vec<StorePath>| {
        let nix = desk.reporter.nix.clone();
        blocking(move || nix.missing(&drvs)).await.map(Vec::from_iter)
    };
    let mut wanted = missing(drvs).await?;
    for peer in desk.network.peers_preferring(&desk.reporter.logs.followed()) {
        for drvs in wanted.chunks(REQUEST_DERIVATIONS) {
            if let Err(error) = from_peer(desk, peer, drvs).await {
                tracing::debug!("getting derivations from {peer}: {error:#}");
            }
        }
        wanted = missing(wanted).await?;
    }
    Ok(wanted)
}

async fn from_peer(desk: &Desk, peer: PeerId, drvs: &[StorePath]) -> Result<()> {
    let fetcher = Fetcher { network: &desk.network, nix: &desk.reporter.nix, settings: &desk.settings };
    let closure = reached_from(drvs, fetcher.listing(&Ask::Derivations(drvs.to_vec()), peer).await?);
    if closure.is_empty() {
        return Ok(());
    }
    let scratch = desk.home.data("tmp");
    let spool = Spool::for_checked(&scratch)?;
    fetcher.fill(&closure, peer, &spool).await?;
    let nix = desk.reporter.nix.clone();
    blocking(move || nix.import(&spool, &closure, &Scratch::new(&scratch)?.path().join("root"))).await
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
