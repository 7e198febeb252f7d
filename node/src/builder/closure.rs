//! Getting a request's derivations and sources from the requester, who is not trusted with their
//! contents: each path must follow from its content address.

use std::{fs::File, io::BufReader, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    Signed,
    nix::{AddressCheck, PathInfo, StorePath},
    request::Request,
    wire::{Ask, Reply},
};
use futures::{StreamExt, TryStreamExt};
use libp2p::PeerId;

use super::{Builder, plan::Plan};
use crate::{
    base::{blocking, limits},
    home::Settings,
    nars,
    network::{Network, Refusal},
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
                        Plan::new(&this.parts.nix, &this.parts.about, &closure, this.queue.unfinished(id))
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
        let (nix, drvs) = (self.parts.nix.clone(), request.plain());
        let whole = blocking(move || nix.missing(&drvs)).await?.is_empty();
        let spool = Spool::for_checked(&self.parts.scratch)?;
        let fetched = if whole { None } else { Some(self.fetch(request, peer, &spool).await?) };
        let (nix, drvs, root) = (self.parts.nix.clone(), request.plain(), self.root(request.id()));
        blocking(move || {
            fetched.as_ref().map_or(Ok(()), |closure| nix.import(&spool, closure, &root))?;
            let closure = nix.closure(&drvs)?;
            if fetched.is_none() {
                nix.import(&spool, &closure, &root)?;
            }
            Ok(closure)
        })
        .await
    }

    /// Fills the spool. An error of type [`Refusal`] is final.
    async fn fetch(&self, request: &Signed<Request>, peer: PeerId, spool: &Spool) -> Result<Vec<PathInfo>> {
        let fetcher =
            Fetcher { network: &self.parts.network, nix: &self.parts.nix, settings: &self.parts.settings };
        let closure = fetcher.listing(&Ask::Closure(request.id()), peer).await?;
        fetcher.fill(&closure, peer, spool).await.map(|()| closure)
    }
}

/// Fetches paths that prove themselves.
pub(crate) struct Fetcher<'a> {
    pub network: &'a Network,
    pub nix: &'a Nix,
    pub settings: &'a Settings,
}

impl Fetcher<'_> {
    /// Puts what the store lacks of a closure into the spool, checked.
    pub(crate) async fn fill(&self, closure: &[PathInfo], peer: PeerId, spool: &Spool) -> Result<()> {
        let paths: Vec<StorePath> = closure.iter().map(|info| info.path.clone()).collect();
        let nix = self.nix.clone();
        let missing = blocking(move || nix.missing(&paths)).await?;
        let wanted: Vec<PathInfo> =
            closure.iter().filter(|info| missing.contains(&info.path)).cloned().collect();
        check_size(self.settings, &wanted)?;
        // A `$cas` that refers to itself has no address that all Nix versions take, and is hashed instead.
        let unproven = |info: &&PathInfo| match &info.ca {
            Some(ca) => ca.check(info) == AddressCheck::Wrong,
            None => !info.references.contains(&info.path),
        };
        if let Some(info) = wanted.iter().find(unproven) {
            bail!(Refusal(format!(
                "{} is not here, and no content address proves the requester's copy",
                info.path
            )));
        }
        let fetches = futures::stream::iter(wanted).map(|info| self.fetch_path(peer, info, spool));
        fetches.buffer_unordered(limits::DOWNLOADS / 2).try_collect().await
    }

    /// The paths with which a peer answers `ask`.
    pub(crate) async fn listing(&self, ask: &Ask, peer: PeerId) -> Result<Vec<PathInfo>> {
        let mut exchange = self.network.ask(peer, ask).await?;
        let (mut closure, mut references) = (Vec::new(), 0);
        loop {
            match exchange.reply().await? {
                Reply::Paths(paths) if !paths.is_empty() => {
                    references += paths.iter().map(|info| info.references.len()).sum::<usize>();
                    closure.extend(paths);
                }
                Reply::Done => break,
                _ => return Err(exchange.unexpected()),
            }
            check_count(closure.len(), references)?;
        }
        // One description a path: a second could stand in for the one that was checked.
        closure.sort_by(|a: &PathInfo, b| a.path.cmp(&b.path));
        closure.dedup_by_key(|info| info.path.digest());
        Ok(closure)
    }

    async fn fetch_path(&self, peer: PeerId, info: PathInfo, spool: &Spool) -> Result<()> {
        let place = spool.nar(&info.path);
        let file = File::create(&place).context("cannot write to the spool")?;
        nars::receive(self.network, peer, &info, file).await?;
        let network = self.network.clone();
        blocking(move || {
            let open = || File::open(&place).map(BufReader::new);
            let mut reader = attest_protocol::nix::nar::Reader::new(open()?);
            let well_formed =
                std::iter::from_fn(|| reader.next_event().transpose()).try_for_each(|event| event.map(drop));
            well_formed.map_err(|error| Refusal(format!("{}: {error}", info.path)))?;
            match &info.ca {
                Some(ca) if ca.check(&info) == AddressCheck::Proven || ca.matches(open()?)? => Ok(()),
                None if crate::contents::is_own_cas(&info, &place) => Ok(()),
                None => Err(Refusal(format!(
                    "{} is not here, and no content address proves the requester's copy",
                    info.path
                ))
                .into()),
                _ => {
                    let blamed =
                        network.blame(peer, format!("{} does not fit its content address", info.path));
                    Err(Refusal(blamed.to_string()).into())
                }
            }
        })
        .await
    }
}

pub(super) fn check_count(paths: usize, references: usize) -> Result<(), Refusal> {
    let (most_paths, most_references) = (limits::CLOSURE_PATHS, limits::CLOSURE_REFERENCES);
    let over = || {
        Refusal(format!(
            "the closure is over the limit of {most_paths} paths or {most_references} references"
        ))
    };
    (paths <= most_paths && references <= most_references).then_some(()).ok_or_else(over)
}

/// `missing` is what the store lacks of a closure.
pub(super) fn check_size<'a>(
    settings: &Settings,
    missing: impl IntoIterator<Item = &'a PathInfo>,
) -> Result<(), Refusal> {
    let limit = settings.config().limits.closure_size;
    let over =
        || Refusal(format!("the closure is over this builder's limit of {limit} (`limits.closure_size`)"));
    let size = missing.into_iter().map(|info| info.nar_size).fold(0, u64::saturating_add);
    (size <= limit.0).then_some(()).ok_or_else(over)
}
