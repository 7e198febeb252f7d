//! Getting a fixed output without downloading it again: from the store, a substituter, a mirror, a peer
//! that attested it, or the requester. Its hash proves it, so none of them is trusted.

use std::{
    fs::File,
    io::{BufReader, BufWriter, Write},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    KeyId, Signed,
    log::Hash,
    nix::{AddressCheck, ContentAddress, Derivation, PathInfo, StorePath},
    request::Request,
    trust::Evidence,
    wire::Ask,
};
use libp2p::PeerId;

use super::Builder;
use crate::{
    base::{blocking, pipe::wait},
    contents,
    nars::{self, Fetcher, check_size},
    network::{Refusal, UNKNOWN_ASK},
    nix::{Nix, Spool},
};

/// Descriptions from votes that are tried. Honest voters all give the same one.
const DESCRIPTIONS: usize = 4;

/// One fixed output of one request.
#[derive(Clone)]
struct Wanted {
    request: Hash,
    requester: Vec<u8>,
    drv: StorePath,
    path: StorePath,
    address: ContentAddress,
}

impl Builder {
    /// Whether a fixed output is in the store by now, matching its hash and rooted at `link`, and the
    /// requester can do without a vote on it. Blocks.
    pub(super) fn needs_no_build(
        self: &Arc<Self>,
        nix: &Nix,
        request: &Signed<Request>,
        derivation: &Derivation,
        is_target: bool,
        link: &Path,
    ) -> Result<bool> {
        let Some(wanted) = Wanted::new(request, derivation) else { return Ok(false) };
        let path = std::slice::from_ref(&wanted.path);
        if !nix.try_substitute(path)?.is_empty() && !self.fetch_fixed(request, derivation, link) {
            return Ok(false);
        }
        let (this, asked) = (self.clone(), wanted.clone());
        let wants_vote = match wait(async move { this.ask_requester(&asked).await }) {
            Ok(Some(_)) => false,
            // A requester of the first release takes nothing but a vote for success.
            Err(error) if error.downcast_ref().is_some_and(|Refusal(it)| it == UNKNOWN_ASK) => true,
            // One that asks for this very output and lacks it can get it only on votes.
            _ => is_target && request.peer != self.parts.network.id().to_bytes(),
        };
        Ok(!wants_vote
            && nix.root(link, path).is_ok()
            && contents::fits_address(&wanted.path, &wanted.address, &nix.real(&wanted.path)))
    }

    /// Whether a fixed output could be had from outside Nix. It is then rooted at `link`. Blocks.
    pub(super) fn fetch_fixed(
        self: &Arc<Self>,
        request: &Signed<Request>,
        derivation: &Derivation,
        link: &Path,
    ) -> bool {
        let Some(wanted) = Wanted::new(request, derivation) else { return false };
        let (this, path) = (self.clone(), wanted.path.clone());
        let found = wait(async move { this.search(&wanted).await });
        let import = |(spool, info)| self.parts.nix.import(&spool, &[info], link);
        let imported = found.and_then(|found| found.map(import).transpose());
        imported
            .inspect_err(|error| tracing::warn!("cannot take {path}: {error:#}"))
            .is_ok_and(|it| it.is_some())
    }

    /// A spool with the checked NAR.
    async fn search(self: &Arc<Self>, wanted: &Wanted) -> Result<Option<(Spool, PathInfo)>> {
        let (this, path, spool) =
            (self.clone(), wanted.path.clone(), Spool::for_checked(&self.parts.scratch)?);
        let pass_over =
            |error: &anyhow::Error| tracing::warn!("passing over a copy of {}: {error:#}", wanted.path);
        for (info, signers) in blocking(move || this.descriptions(&path)).await {
            let fetch = async {
                let info = self.fitting(wanted, info)?;
                let (nar, file) =
                    (self.parts.nars.obtain(&info, &signers).await?, File::create(spool.nar(&info.path))?);
                let mut file = BufWriter::new(file);
                blocking(move || nar.write(&mut file).and_then(|()| file.flush())).await?;
                check(wanted, &spool).await.map(|()| info)
            };
            if let Ok(info) = fetch.await.inspect_err(pass_over) {
                return Ok(Some((spool, info)));
            }
        }
        let Ok(Some((peer, info))) = self.ask_requester(wanted).await else { return Ok(None) };
        let info = self.fitting(wanted, info)?;
        nars::receive(&self.parts.network, peer, &info, File::create(spool.nar(&info.path))?).await?;
        check(wanted, &spool).await.map(|()| Some((spool, info)))
    }

    /// What mirrors and votes say of a path, each with the peers to ask first. Blocks.
    fn descriptions(&self, path: &StorePath) -> Vec<(PathInfo, Vec<KeyId>)> {
        let listed = self.parts.nars.described_by_mirrors(path).into_iter();
        let mut all = Vec::from_iter(listed.map(|info| (info, Vec::new())));
        all.dedup_by(|a, b| a.0.same_bytes(&b.0));
        let most = all.len() + DESCRIPTIONS;
        for vote in self.parts.logs.db().votes(path.digest()).unwrap_or_default() {
            match all.iter().position(|(info, _)| vote.contents().has_bytes(info)) {
                Some(index) => all[index].1.push(vote.signer()),
                None => all.extend((all.len() < most).then(|| (vote.contents().info(), vec![vote.signer()]))),
            }
        }
        all
    }

    /// The requester's description, if it is another node, connected, and holds the path.
    async fn ask_requester(&self, wanted: &Wanted) -> Result<Option<(PeerId, PathInfo)>> {
        let (parts, peer) = (&self.parts, PeerId::from_bytes(&wanted.requester)?);
        if !parts.network.peers().borrow().connected.contains_key(&peer) {
            return Ok(None);
        }
        let fetcher = Fetcher { network: &parts.network, nix: &parts.nix, settings: &parts.settings };
        let ask =
            Ask::FixedOutput { request: wanted.request, drv: wanted.drv.clone(), path: wanted.path.clone() };
        Ok(fetcher.listing(&ask, peer).await?.pop().map(|info| (peer, info)))
    }

    /// A description with the derivation's own address, unless that already shows it to be wrong.
    fn fitting(&self, wanted: &Wanted, info: PathInfo) -> Result<PathInfo> {
        let fits = info.path == wanted.path && wanted.address.check(&info) != AddressCheck::Wrong;
        ensure!(fits, "it is not described as the derivation's hash requires");
        check_size(&self.parts.settings, [&info])?;
        Ok(PathInfo { ca: Some(wanted.address.clone()), ..info })
    }
}

impl Wanted {
    fn new(request: &Signed<Request>, derivation: &Derivation) -> Option<Self> {
        let (path, address) = (derivation.outputs().next()?.1?, derivation.fixed_address()?);
        Some(Self {
            request: request.id(),
            requester: request.peer.clone(),
            drv: derivation.path().clone(),
            path,
            address,
        })
    }
}

async fn check(wanted: &Wanted, spool: &Spool) -> Result<()> {
    let (address, nar) = (wanted.address.clone(), spool.nar(&wanted.path));
    blocking(move || {
        let matches =
            nars::is_canonical(File::open(&nar)?) && address.matches(BufReader::new(File::open(&nar)?))?;
        matches.then_some(()).context("its bytes do not match the derivation's hash")
    })
    .await
}
