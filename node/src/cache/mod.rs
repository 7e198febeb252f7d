//! The binary cache: which paths may be served, and where their bytes come from.

mod catalog;
mod nar;
mod routes;

use std::{
    io::{BufWriter, Seek},
    num::NonZeroUsize,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    KeyId, SecretKey,
    nix::{NarHash, PathInfo, StorePath},
    trust::DeepMemo,
    wire::Ask,
};
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::nar::Bytes;
pub(crate) use self::{nar::Nar, routes::routes};
use crate::{
    book::Book,
    kept::Kept,
    limits,
    metrics::Metrics,
    network::{Network, Refusal},
    nix::{Nix, tree},
    pipe::blocking,
    settings::Settings,
};

/// A local NAR up to this size is checked whole before its first byte is sent.
const SMALL_NAR: u64 = 4 << 20;
const DAMAGED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

/// What the cache is made from.
pub(crate) struct Parts {
    pub book: Arc<Book>,
    pub nix: Nix,
    pub kept: Arc<Kept>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub key: SecretKey,
    pub home: crate::Home,
}

pub(crate) struct Cache {
    parts: Parts,
    /// Deep verdicts, with the generation of the book that they hold for.
    deep: Mutex<(u64, DeepMemo)>,
    /// Large local NARs that turned out wrong as they were sent, so that a retry goes elsewhere.
    damaged: Arc<Mutex<LruCache<NarHash, ()>>>,
    downloads: Semaphore,
    responses: Arc<Semaphore>,
}

impl Cache {
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            parts,
            deep: Mutex::default(),
            damaged: Arc::new(Mutex::new(LruCache::new(DAMAGED))),
            downloads: Semaphore::new(limits::DOWNLOADS),
            responses: Arc::new(Semaphore::new(limits::HTTP_NARS)),
        }))
    }

    /// A NAR from this machine, or else from the first peer whose bytes are right. Those that run
    /// one of `signers` are asked first.
    pub(crate) async fn obtain(self: &Arc<Self>, info: &PathInfo, signers: &[KeyId]) -> Result<Nar> {
        let found = |source: &str| self.parts.metrics.nars.with_label_values(&[source]).inc();
        let (this, wanted) = (self.clone(), info.clone());
        if let Some(nar) = blocking(move || this.local(&wanted)).await {
            found("local");
            return Ok(nar);
        }
        let limit = self.parts.settings.config().limits.nar_size;
        ensure!(info.nar_size <= limit.0, "{} is over `limits.nar_size`, {limit}", info.path);
        let _turn = self.downloads.acquire().await?;
        for peer in self.parts.network.peers_preferring(signers) {
            match self.download(peer, info).await {
                Ok(nar) => {
                    found("peer");
                    return Ok(nar);
                }
                Err(error) if error.is::<Refusal>() => {}
                Err(error) => {
                    self.parts.metrics.bad_nars.with_label_values(&["peer"]).inc();
                    tracing::warn!("passing over {peer} for {}: {error:#}", info.path);
                }
            }
        }
        found("none");
        bail!("no connected peer has these contents of {}; add one of its builders as a peer", info.path)
    }

    /// The NAR, if this machine holds that very version. Blocks.
    pub(crate) fn local(&self, info: &PathInfo) -> Option<Nar> {
        if self.damaged.lock().contains(&info.nar_hash) {
            return None;
        }
        let real = self.parts.nix.real(&info.path);
        let bytes = match self.parts.kept.nar(info.nar_hash) {
            Some(file) => Bytes::Kept(file),
            None if real.symlink_metadata().is_err() => return None,
            None if info.nar_size > SMALL_NAR => {
                self.is_registered(&info.path, info.nar_hash).then_some(Bytes::Tree(real))?
            }
            None => {
                let mut bytes = Vec::with_capacity(info.nar_size as usize);
                nar::checked(info, &mut bytes, |sink| tree::dump(&real, sink)).ok()?;
                Bytes::Checked(bytes)
            }
        };
        let (damaged, metrics, hash) = (self.damaged.clone(), self.parts.metrics.clone(), info.nar_hash);
        Some(Nar::new(info.clone(), bytes).on_damage(move || {
            damaged.lock().put(hash, ());
            metrics.bad_nars.with_label_values(&["local"]).inc();
        }))
    }

    fn is_registered(&self, path: &StorePath, hash: NarHash) -> bool {
        let infos = self.parts.nix.infos(std::slice::from_ref(path));
        infos.is_ok_and(|infos| infos.get(path).is_some_and(|info| info.nar_hash == hash))
    }

    /// Spools and checks a peer's NAR, so that a bad one is passed over before Nix sees any of it.
    async fn download(&self, peer: PeerId, info: &PathInfo) -> Result<Nar> {
        let file = tempfile::tempfile_in(self.parts.home.data("tmp")).context("cannot make a spool file")?;
        let mut file = receive(&self.parts.network, peer, info, file).await?;
        file.rewind()?;
        Ok(Nar::new(info.clone(), Bytes::Spooled(file)))
    }
}

/// Asks a peer for a NAR, and writes it to `file`. Fails unless it has the hash and size of `info`.
pub(crate) async fn receive(
    network: &Network,
    peer: PeerId,
    info: &PathInfo,
    file: std::fs::File,
) -> Result<std::fs::File> {
    let exchange = network.ask(peer, &Ask::Nar { path: info.path.clone(), nar_hash: info.nar_hash }).await?;
    let (size, info) = (info.nar_size, info.clone());
    let save = move |bytes: &mut dyn std::io::Read| {
        let mut file = BufWriter::with_capacity(crate::pipe::CHUNK, file);
        nar::checked(&info, &mut file, |sink| nar::copy(bytes, sink))?;
        Ok(file.into_inner()?)
    };
    exchange.receive_bytes(size, save).await
}

#[derive(Debug, Clone, Default, PartialEq, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Config {}
