//! Getting a NAR from another machine: from mirrors, then from peers, then from mirrors that are set aside.
//!
//! Bytes that Nix has been sent cannot be taken back. So a download is passed on before its check only
//! if no other mirror lists it, which could save the install should this one be wrong.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    pin::pin,
    sync::Arc,
};

use anyhow::{Result, bail};
use attest_protocol::{
    KeyId,
    nix::{PathInfo, StorePath},
    text,
    wire::Ask,
};
use futures::{StreamExt, stream};
use libp2p::PeerId;
use tokio::sync::watch;

use super::{
    Nars,
    arrivals::{Partial, Spool},
    mirror::Asked,
    nar::{self, IN_MEMORY},
};
use crate::{
    base::blocking,
    home::CacheUrl,
    network::{Network, Refusal, running},
    upstream::{BROKE_OFF, is_same_nar},
};

/// Peers whose reasons an error gives, and the characters of one reason.
const NAMED_PEERS: usize = 4;
const REASON_LENGTH: usize = 200;
/// A NAR up to this size is always checked first. Nix would gain too little.
const CHECKED_FIRST: u64 = 8 << 20;

/// Told of a download that may be passed on before it is checked.
pub(super) type Early = watch::Sender<Option<Partial>>;

/// The checked NAR, or the source's reason.
type Tried = Result<Spool, String>;

impl Nars {
    pub(super) async fn download(
        self: &Arc<Self>,
        info: &PathInfo,
        signers: &[KeyId],
        early: Option<&Early>,
    ) -> Result<Spool> {
        let is_small = info.nar_size <= IN_MEMORY;
        let _turn = if is_small { &self.small_downloads } else { &self.downloads }.acquire().await?;
        let (mirrors, mut reasons, mut later) = (self.mirror_urls(), Vec::new(), Vec::new());
        let early = early.filter(|_| info.nar_size > CHECKED_FIRST);
        for (place, mirror) in mirrors.iter().enumerate() {
            if self.mirrors.aside(mirror).is_some() {
                later.push(mirror.clone());
                continue;
            }
            let offer = async |mut start: Partial| {
                let early = early.filter(|_| !self.mirrors.is_discredited(mirror))?;
                start.progress.beyond(0).await?;
                let others = [&mirrors[place + 1..], &later].concat();
                let is_alone = !self.is_listed(info, others).await;
                is_alone.then(|| drop(early.send_replace(Some(start))))
            };
            match self.try_mirror(mirror, info, offer).await? {
                Ok(spooled) => return Ok(spooled),
                Err(reason) => reasons.push((mirror.to_string(), reason)),
            }
        }
        let peers_turn = if is_small { Some(self.downloads.acquire().await?) } else { None };
        let (network, mut asked) = (&self.parts.network, 0);
        let connected = network.peers_preferring(signers);
        let found = stream::once(network.reach(signers, &connected)).flat_map(stream::iter);
        let mut peers = pin!(stream::iter(connected.clone()).chain(found));
        while let Some(peer) = peers.next().await {
            network.spare(peer, signers).await;
            match self.try_peer(peer, info).await? {
                Ok(spooled) => return Ok(spooled),
                Err(reason) => reasons.extend((asked < NAMED_PEERS).then(|| (self.name_of(peer), reason))),
            }
            asked += 1;
        }
        drop(peers_turn);
        for mirror in later {
            let tried = match self.mirrors.aside(&mirror).filter(|aside| !aside.is_last_resort) {
                Some(aside) => Err(format!("{}, so it is set aside", aside.reason)),
                None => self.try_mirror(&mirror, info, async |_| None).await?,
            };
            match tried {
                Ok(spooled) => return Ok(spooled),
                Err(reason) => reasons.push((mirror.to_string(), reason)),
            }
        }
        self.count_source("none");
        let short = |reason: &str| String::from_iter(text::one_line(reason).chars().take(REASON_LENGTH));
        let mut reasons =
            Vec::from_iter(reasons.iter().map(|(source, reason)| format!("{source}: {}", short(reason))));
        reasons.extend((asked > NAMED_PEERS).then(|| format!("and {} more peers", asked - NAMED_PEERS)));
        reasons.extend((asked == 0).then(|| "no peer is connected".to_owned()));
        bail!(
            "no mirror or connected peer has these contents of {} ({}); {}",
            info.path,
            reasons.join("; "),
            self.remedy(&info.path, signers)
        )
    }

    /// What the user can do about a NAR that nobody gave.
    fn remedy(&self, path: &StorePath, signers: &[KeyId]) -> String {
        let peers = self.parts.network.peers().borrow().clone();
        let name = |key: &KeyId| self.parts.logs.read(|trust, _| Some(trust.named(*key)?.name().to_owned()));
        let is_here = |key: &&KeyId| self.parts.logs.is_own(**key) || !running(&peers, &[**key]).is_empty();
        let away = BTreeSet::from_iter(signers.iter().filter(|key| !is_here(key)).filter_map(name));
        let (verb, away) = (if away.len() == 1 { "is" } else { "are" }, Vec::from_iter(away).join(" and "));
        let is_dialling =
            peers.configured.iter().any(|it| it.peer.is_none_or(|id| !peers.connected.contains_key(&id)));
        match away.is_empty() {
            true if signers.is_empty() => {
                "no builder has attested it, so try again when a cache that has it answers".to_owned()
            }
            true => format!("have its builders make it again with `attest submit --wait {path}`"),
            false if is_dialling => format!(
                "{away} built it and {verb} away, so try again when `attest peer list` shows one as connected"
            ),
            false => format!(
                "{away} built it and {verb} not among this node's peers; add a builder's host with `attest peer add`, or a cache with `attest mirror add`"
            ),
        }
    }

    /// What the mirrors say of a path. Blocks.
    pub(crate) fn described_by_mirrors(&self, path: &StorePath) -> Vec<PathInfo> {
        self.mirror_urls().iter().filter_map(|mirror| self.mirrors.describe(mirror, path)).collect()
    }

    /// Whether one of these mirrors lists a NAR.
    async fn is_listed(self: &Arc<Self>, info: &PathInfo, mirrors: Vec<CacheUrl>) -> bool {
        let (this, info) = (self.clone(), info.clone());
        let lists = move |mirror| {
            this.mirrors.describe(&mirror, &info.path).is_some_and(|it| is_same_nar(&it, &info))
        };
        blocking(move || mirrors.into_iter().any(lists)).await
    }

    /// `offer` runs beside a download into a file, and gives `Some` if it has let that be passed on.
    async fn try_mirror<F: Future<Output = Option<()>>>(
        self: &Arc<Self>,
        mirror: &CacheUrl,
        info: &PathInfo,
        offer: impl FnOnce(Partial) -> F,
    ) -> Result<Tried> {
        let (this, asked, wanted) = (self.clone(), mirror.clone(), info.clone());
        let (mut arrival, _interest) = self.begin_arrival(info)?;
        let (start, mut is_passed_on) = (arrival.partial(), false);
        let fetch = blocking(move || {
            let asked = this.mirrors.fetch(&asked, &wanted, &mut arrival);
            (arrival.end(), asked)
        });
        let offer = async {
            if let Some(start) = start {
                is_passed_on = offer(start).await.is_some();
            }
            std::future::pending().await
        };
        let (spool, asked) = tokio::select! {
            fetched = fetch => fetched,
            never = offer => never,
        };
        if is_passed_on && asked.is_err() {
            self.mirrors.discredit(mirror);
        }
        Ok(match (spool, asked) {
            (spooled, Ok(Asked::Given(()))) => Ok(spooled).inspect(|_| self.count_source("mirror")),
            (_, Ok(Asked::Absent)) => Err("it does not have the path".to_owned()),
            (_, Ok(Asked::Unreachable(reason))) if reason.starts_with(BROKE_OFF) => {
                Err(self.pass_over("mirror", &mirror.to_string(), info, &anyhow::anyhow!(reason)))
            }
            (_, Ok(Asked::Unreachable(reason))) => Err(reason),
            (_, Err(error)) => Err(self.pass_over("mirror", &mirror.to_string(), info, &error)),
        })
    }

    async fn try_peer(&self, peer: PeerId, info: &PathInfo) -> Result<Tried> {
        let (arrival, _interest) = self.begin_arrival(info)?;
        Ok(match receive(&self.parts.network, peer, info, arrival).await {
            Ok(arrival) => Ok(arrival.end()).inspect(|_| self.count_source("peer")),
            Err(error) if error.is::<Refusal>() => Err(error.to_string()),
            Err(error) => Err(self.pass_over("peer", &peer.to_string(), info, &error)),
        })
    }

    fn pass_over(&self, kind: &str, source: &str, info: &PathInfo, error: &anyhow::Error) -> String {
        self.parts.metrics.bad_nars.with_label_values(&[kind]).inc();
        tracing::warn!("passing over {source} for {}: {error:#}", info.path);
        format!("{error:#}")
    }

    fn name_of(&self, peer: PeerId) -> String {
        let card = self.parts.network.peers().borrow().connected.get(&peer).and_then(|it| it.card.clone());
        format!("the peer {}", card.map_or(peer.to_string(), |card| card.key.name().to_owned()))
    }

    pub(crate) fn set_published(&self, hosts: Vec<CacheUrl>) {
        *self.published.lock() = hosts;
    }

    /// The mirrors of the settings, then the caches of the policy, and then the hosts of published logs.
    pub(super) fn mirror_urls(&self) -> Vec<CacheUrl> {
        let mut mirrors = [
            self.parts.settings.config().cache.mirrors.clone(),
            self.parts.voters.mirrors(),
            self.published.lock().clone(),
        ]
        .concat();
        let mut seen = std::collections::HashSet::new();
        mirrors.retain(|mirror| seen.insert(mirror.to_string()));
        mirrors
    }
}

/// Asks a peer for a NAR, and writes it to `sink`. Fails unless it has the hash and size of `info`.
pub(crate) async fn receive<W: Write + Send + 'static>(
    network: &Network,
    peer: PeerId,
    info: &PathInfo,
    mut sink: W,
) -> Result<W> {
    let exchange = network.ask(peer, &Ask::Nar { path: info.path.clone(), nar_hash: info.nar_hash }).await?;
    let (size, info) = (info.nar_size, info.clone());
    let save = move |bytes: &mut dyn io::Read| {
        nar::checked(&info, &mut sink, |sink| nar::copy(bytes, sink)).map(|()| sink)
    };
    exchange.receive_bytes(size, save).await
}
