//! Getting derivations and sources from a peer, who is not trusted with their contents: each path must
//! follow from its content address.

use std::{fs::File, io::BufReader};

use anyhow::{Context, Result, bail};
use attest_protocol::{
    nix::{AddressCheck, PathInfo, StorePath},
    wire::{Ask, Reply},
};
use futures::{StreamExt, TryStreamExt};
use libp2p::PeerId;

use super::download::receive;
use crate::{
    base::{blocking, limits},
    contents,
    home::Settings,
    network::{Network, Refusal},
    nix::{Nix, Spool},
};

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
        receive(self.network, peer, &info, file).await?;
        let network = self.network.clone();
        blocking(move || {
            let open = || File::open(&place).map(BufReader::new);
            let mut reader = attest_protocol::nix::nar::Reader::new(open()?);
            let well_formed =
                std::iter::from_fn(|| reader.next_event().transpose()).try_for_each(|event| event.map(drop));
            well_formed.map_err(|error| Refusal(format!("{}: {error}", info.path)))?;
            match &info.ca {
                Some(ca) if ca.check(&info) == AddressCheck::Proven || ca.matches(open()?)? => Ok(()),
                None if contents::is_own_cas(&info, &place) => Ok(()),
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

pub(crate) fn check_count(paths: usize, references: usize) -> Result<(), Refusal> {
    let (most_paths, most_references) = (limits::CLOSURE_PATHS, limits::CLOSURE_REFERENCES);
    let over = || {
        Refusal(format!(
            "the closure is over the limit of {most_paths} paths or {most_references} references"
        ))
    };
    (paths <= most_paths && references <= most_references).then_some(()).ok_or_else(over)
}

/// `missing` is what the store lacks of a closure.
pub(crate) fn check_size<'a>(
    settings: &Settings,
    missing: impl IntoIterator<Item = &'a PathInfo>,
) -> Result<(), Refusal> {
    let limit = settings.config().limits.closure_size;
    let over =
        || Refusal(format!("the closure is over this builder's limit of {limit} (`limits.closure_size`)"));
    let size = missing.into_iter().map(|info| info.nar_size).fold(0, u64::saturating_add);
    (size <= limit.0).then_some(()).ok_or_else(over)
}
