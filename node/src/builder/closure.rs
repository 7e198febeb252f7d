//! Bringing a request's derivations and sources from the requester into the store.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use attest_protocol::{
    Signed,
    nix::{PathInfo, StorePath},
    request::Request,
    wire::Ask,
};
use libp2p::PeerId;

use super::{Builder, plan::Plan};
use crate::{
    base::blocking,
    nars::Fetcher,
    network::Refusal,
    nix::{Nix, Spool},
};

/// Tries at a closure while its requester stays connected.
const ATTEMPTS: u32 = 3;

impl Builder {
    /// Brings a request's closure into the store, waiting for the requester if it is away.
    pub(super) async fn prepare(self: &Arc<Self>, request: &Signed<Request>) -> Result<Plan> {
        let (peer, mut peers) = (PeerId::from_bytes(&request.peer)?, self.parts.network.peers());
        let mut failures = 0;
        loop {
            let turn = self.preparing.acquire().await?;
            match self.hold(request, peer).await {
                Ok(closure) => {
                    let (this, id) = (self.clone(), request.id());
                    return blocking(move || {
                        this.check_sandbox()?;
                        Plan::new(
                            &this.parts.nix,
                            &this.parts.about,
                            &this.farm,
                            &closure,
                            this.queue.unfinished(id),
                        )
                    })
                    .await;
                }
                Err(error) if error.is::<Refusal>() || peer == self.parts.network.id() => return Err(error),
                Err(error) => {
                    drop(turn);
                    tokio::time::sleep(Duration::from_millis(500)).await;
                    failures += u32::from(peers.borrow().connected.contains_key(&peer));
                    ensure!(failures < ATTEMPTS, "cannot fetch the closure: {error:#}");
                    peers.wait_for(|peers| peers.connected.contains_key(&peer)).await.map(drop)?;
                }
            }
        }
    }

    /// One try at making the closure valid and rooted. Nothing roots the paths that the store had at
    /// the start, so a garbage collection can spoil it.
    async fn hold(&self, request: &Signed<Request>, peer: PeerId) -> Result<Vec<PathInfo>> {
        let (nix, drvs, root) = (self.parts.nix.in_sessions(), request.plain(), self.root(request.id()));
        let scratch = self.parts.scratch.clone();
        let held = blocking(move || {
            if !nix.missing(&drvs)?.is_empty() {
                return Ok(None);
            }
            nix.hold(&drvs, &root, &scratch).and_then(|()| in_order(&nix, &drvs)).map(Some)
        });
        if let Some(order) = held.await? {
            return Ok(order);
        }
        let spool = Spool::for_checked(&self.parts.scratch)?;
        let closure = self.fetch(request, peer, &spool).await?;
        let (nix, drvs, root) = (self.parts.nix.in_sessions(), request.plain(), self.root(request.id()));
        blocking(move || nix.import(&spool, &closure, &root).and_then(|()| in_order(&nix, &drvs))).await
    }

    /// Fills the spool. An error of type [`Refusal`] is final.
    async fn fetch(&self, request: &Signed<Request>, peer: PeerId, spool: &Spool) -> Result<Vec<PathInfo>> {
        let fetcher =
            Fetcher { network: &self.parts.network, nix: &self.parts.nix, settings: &self.parts.settings };
        let closure = fetcher.listing(&Ask::Closure(request.id()), peer).await?;
        fetcher.fill(&closure, peer, spool).await.map(|()| closure)
    }
}

/// A list with these derivations, dependencies first. The backlog asks for one at a time, whose closure may be large.
fn in_order(nix: &Nix, drvs: &[StorePath]) -> Result<Vec<PathInfo>> {
    match drvs {
        [_] => Ok(nix.infos(drvs)?.into_values().collect()),
        _ => nix.closure(drvs),
    }
}
