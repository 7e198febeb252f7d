//! Answering peers' asks, each peer within its allowance.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    KeyId, decode, encode,
    limits::{PAGE_BYTES, PAGE_ENTRIES, SHORT_REPLY_BYTES},
    log::Log,
    nix::{NarHash, PathInfo, StorePath},
    sync::{Event, Holdings},
    wire::{Ask, Detailed, DetailedTip, PATHS_PER_REPLY, PackedAsk, Reply},
};
use libp2p::{PeerId, Stream};
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use super::{admission::Admission, feed, sync::Sync};
use crate::{
    base::{Metrics, blocking, clock, limits},
    builder::Builder,
    home::{Home, Settings, config::Share, pairing::VOID_CODE},
    logs::Logs,
    nars::{BuildArchive, Nars, Outgoing},
    network::{Exchange, NOT_A_BUILDER, Network, Peers, Refusal, UNKNOWN_ASK, pack_page},
    requests::Requests,
    serve::reload::Reloader,
    verdicts::Catalog,
};

static ALL_PAGES: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(limits::PAGES.1));
static ALL_LARGE_ASKS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(limits::LARGE_ASKS.1));
static ALL_UPLOADS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(limits::UPLOADS.1));

/// References in one list of paths, which keeps it within the size of a message.
const REFERENCES_PER_REPLY: usize = 8192;

pub(crate) struct Answerer {
    pub home: Home,
    pub reloader: Arc<Reloader>,
    pub network: Network,
    pub admission: Admission,
    pub settings: Arc<Settings>,
    pub logs: Arc<Logs>,
    pub sync: Sync,
    pub catalog: Arc<Catalog>,
    pub nars: Arc<Nars>,
    pub archive: Arc<BuildArchive>,
    pub requests: Arc<Requests>,
    pub builder: Option<Arc<Builder>>,
    pub metrics: Arc<Metrics>,
}

/// What one peer may keep busy.
pub(super) struct Allowance {
    /// Whether it has a place, or why not, once that is decided.
    pub place: watch::Sender<Option<Result<(), &'static str>>>,
    exchanges: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    large_asks: Semaphore,
    pages: Semaphore,
    uploads: Semaphore,
}

impl Allowance {
    pub(super) fn new() -> Self {
        let exchanges = || Arc::new(Semaphore::new(limits::EXCHANGES_PER_PEER));
        let [large_asks, pages, uploads] =
            [limits::LARGE_ASKS, limits::PAGES, limits::UPLOADS].map(|(each, _)| Semaphore::new(each));
        Self {
            place: watch::Sender::new(None),
            exchanges: exchanges(),
            refusals: exchanges(),
            large_asks,
            pages,
            uploads,
        }
    }

    /// Apart from pages, so that asks that never finish cannot hold up sync.
    async fn large_ask(&self) -> Result<[SemaphorePermit<'_>; 2]> {
        Ok([self.large_asks.acquire().await?, ALL_LARGE_ASKS.acquire().await?])
    }

    async fn page(&self, exchange: &mut Exchange) -> Result<[SemaphorePermit<'_>; 2]> {
        exchange.holds(&ALL_PAGES);
        Ok([self.pages.acquire().await?, ALL_PAGES.acquire().await?])
    }

    async fn upload(&self, exchange: &mut Exchange) -> Result<[SemaphorePermit<'_>; 2]> {
        exchange.holds(&ALL_UPLOADS);
        Ok([self.uploads.acquire().await?, ALL_UPLOADS.acquire().await?])
    }
}

fn refuse(reason: &str) -> Refusal {
    Refusal(reason.to_owned())
}

impl Answerer {
    pub(super) fn accept(self: &Arc<Self>, peer: PeerId, stream: Stream, allowance: &Arc<Allowance>) {
        let (this, allowance, mut exchange) =
            (self.clone(), allowance.clone(), self.network.exchange(peer, stream));
        let within = allowance.exchanges.clone().try_acquire_owned();
        let busy = within.is_err();
        // Even saying no takes a task, so past twice the limit the stream is just dropped.
        let Ok(permit) = within.or_else(|_| allowance.refusals.clone().try_acquire_owned()) else { return };
        tokio::spawn(async move {
            let answered = if busy {
                Err(Refusal(format!("over the limit of {} exchanges at once", limits::EXCHANGES_PER_PEER))
                    .into())
            } else {
                this.answer(peer, &mut exchange, &allowance).await
            };
            match answered.map_err(anyhow::Error::downcast::<Refusal>) {
                Ok(()) => {}
                Err(Ok(Refusal(reason))) => {
                    this.metrics.refusals.inc();
                    drop(exchange.send(&Reply::Refused(reason)).await);
                }
                Err(Err(error)) => tracing::debug!("answering {peer}: {error:#}"),
            }
            exchange.close().await;
            drop(permit);
        });
    }

    /// Supplies a subscriber for as long as it has a place.
    pub(super) async fn supply(self: Arc<Self>, peer: PeerId, stream: Stream, allowance: Arc<Allowance>) {
        let mut place = allowance.place.subscribe();
        let supply = async {
            self.expect_place(peer, &allowance).await?;
            feed::supply(peer, stream, self.logs.clone(), &self.network).await
        };
        tokio::select! {
            Err(error) = supply => tracing::debug!("supplying {peer}: {error:#}"),
            _ = place.wait_for(|place| matches!(place, Some(Err(_)))) => {}
        }
    }

    async fn answer(&self, peer: PeerId, exchange: &mut Exchange, allowance: &Allowance) -> Result<()> {
        let length = exchange.length().await?;
        let mut room = None;
        if length > limits::SMALL_ASK_BYTES {
            self.expect_place(peer, allowance).await?;
            room = Some(allowance.large_ask().await?);
            exchange.resume();
        }
        let message = exchange.body(length).await?;
        let (ask, detailed) = (exchange.decode(&message)?, decode::<Detailed>(&message).ok());
        let takes_packed = matches!(decode(&message), Ok(PackedAsk::Page { zstd: true, .. }));
        drop((message, room));
        ask.iter().for_each(|ask| exchange.answers(ask));
        // Two nodes may each wait for the other's card before they give it a place.
        if !matches!(ask, Some(Ask::Card)) {
            self.expect_place(peer, allowance).await?;
        }
        // What a peer may have depends on its key, and one that comes back may ask before it has given that.
        if matches!(ask, Some(Ask::Closure(_) | Ask::FixedOutput { .. } | Ask::Pair(_))) {
            let (mut peers, has_card) =
                (self.network.peers(), |peers: &Peers| peers.get(&peer).is_none_or(|it| it.card.is_some()));
            drop(tokio::time::timeout(limits::PATIENCE / 2, peers.wait_for(has_card)).await);
        }
        let builder = || self.builder.as_ref().ok_or_else(|| refuse(NOT_A_BUILDER));
        match ask {
            Some(Ask::Card) => exchange.send(&Reply::Card(self.requests.card())).await,
            Some(Ask::Tips(theirs)) => {
                let detailed = match detailed {
                    Some(Detailed::Tips(detailed)) => detailed,
                    _ => theirs.iter().cloned().map(DetailedTip::from).collect(),
                };
                self.sync.catch_up.holders.note(peer, &detailed, &self.logs);
                let ours = tips(&self.logs, detailed);
                self.sync.tell(Event::Tips(peer, theirs)).await;
                exchange.send(&Detailed::Tips(ours)).await
            }
            Some(Ask::Page { signer, start }) => {
                let bytes = match detailed {
                    Some(Detailed::Page { bytes: Some(bytes), .. }) => bytes.min(PAGE_BYTES as u64) as usize,
                    _ => PAGE_BYTES,
                };
                let (_room, logs) = (allowance.page(exchange).await?, self.logs.clone());
                let reply = move || {
                    page(&logs, signer, start, bytes).map(|it| if takes_packed { packed(it) } else { it })
                };
                exchange.send(&blocking(reply).await?).await
            }
            Some(Ask::Nar { path, nar_hash }) => {
                let _room = allowance.upload(exchange).await?;
                self.send_nar(peer, exchange, path, nar_hash).await
            }
            Some(Ask::BuildLog(drv)) => {
                let _room = allowance.upload(exchange).await?;
                let (catalog, archive) = (self.catalog.clone(), self.archive.clone());
                let config = self.settings.config();
                let is_requester =
                    self.requests.key_of(peer).is_some_and(|key| config.allowed(key.id()).is_some());
                let unattested = is_requester || config.network.share == Share::Accepted;
                let log = blocking(move || {
                    catalog.shares_log(&drv, unattested).then(|| archive.log(&drv)).flatten()
                })
                .await;
                let mut log = log.ok_or_else(|| refuse("this node has no log of that build"))?;
                let size = limits::BUILD_LOG_BYTES as u64;
                exchange.send_bytes(size, move |sink| io::copy(&mut log, sink).map(drop)).await
            }
            Some(Ask::Offer(request)) => {
                builder()?.offer(request, peer).await.map_err(|error| Refusal(format!("{error:#}")))?;
                exchange.send(&Reply::Done).await
            }
            Some(Ask::Cancel(requests)) => {
                let builder = builder()?.clone();
                blocking(move || builder.withdraw(peer, &requests)).await;
                exchange.send(&Reply::Done).await
            }
            Some(Ask::Lines { request, start }) => {
                exchange.send(&builder()?.lines(peer, request, start)).await
            }
            Some(Ask::Pair(code)) => {
                builder()?;
                let _room = allowance.page(exchange).await?;
                let (home, key) =
                    (self.home.clone(), self.requests.key_of(peer).context("the peer has given no card")?);
                let is_allowed = blocking(move || home.redeem_code(code, &key)).await.map_err(|error| {
                    tracing::warn!("cannot take a pairing code: {error:#}");
                    refuse("the builder cannot change its settings; its log says why")
                })?;
                ensure!(is_allowed, refuse(VOID_CODE));
                self.reloader.reload().await;
                exchange.send(&Reply::Done).await
            }
            Some(Ask::Watch) => {
                let (mut watch, mut peers) = (builder()?.watch(peer), self.network.peers());
                loop {
                    let update = tokio::select! {
                        update = watch.next() => update,
                        () = exchange.ended() => return Ok(()),
                        _ = peers.wait_for(|peers| !peers.connected.contains_key(&peer)) => return Ok(()),
                    };
                    exchange.send(&Reply::Update(update)).await?;
                }
            }
            Some(Ask::Closure(request)) => {
                let _room = allowance.page(exchange).await?;
                let requests = self.requests.clone();
                let closure = blocking(move || requests.closure_for(peer, request)).await?;
                send_paths(exchange, closure.ok_or_else(|| refuse("that request is not open"))?).await
            }
            Some(Ask::Derivations(drvs)) => {
                // It starts Nix and reads files, so it must not take the place of a page.
                let (_room, requests) = (allowance.upload(exchange).await?, self.requests.clone());
                send_paths(exchange, blocking(move || requests.lend(drvs)).await?).await
            }
            Some(Ask::FixedOutput { request, drv, path }) => {
                let (_room, requests) = (allowance.upload(exchange).await?, self.requests.clone());
                send_paths(
                    exchange,
                    Vec::from_iter(blocking(move || requests.lend_fixed(peer, request, &drv, path)).await?),
                )
                .await
            }
            _ => Err(refuse(UNKNOWN_ASK).into()),
        }
    }

    async fn expect_place(&self, peer: PeerId, allowance: &Allowance) -> Result<()> {
        let place = *allowance.place.subscribe().wait_for(Option::is_some).await?;
        Ok(place.unwrap_or(Ok(())).and_then(|()| self.admission.expect_member(peer)).map_err(refuse)?)
    }

    async fn send_nar(
        &self,
        peer: PeerId,
        exchange: &mut Exchange,
        path: StorePath,
        hash: NarHash,
    ) -> Result<()> {
        let (catalog, nars, requests) = (self.catalog.clone(), self.nars.clone(), self.requests.clone());
        let share = self.settings.config().network.share;
        let find = move || {
            let needed = || requests.needed(peer, &path).filter(|info| info.nar_hash == hash);
            catalog
                .shareable(&path, hash, share)
                .or_else(needed)
                .map_or(Ok(None), |info| nars.outgoing(&info))
        };
        // One reason for both, so that a peer cannot probe the rest of the store.
        match blocking(find).await?.ok_or_else(|| refuse("this node does not offer that NAR"))? {
            Outgoing::Packed(bytes) => exchange.send_packed(&bytes).await,
            Outgoing::Plain(nar) => exchange.send_bytes(nar.size(), move |sink| nar.write(sink)).await,
        }
    }
}

async fn send_paths(exchange: &mut Exchange, closure: Vec<PathInfo>) -> Result<()> {
    let mut closure = closure.into_iter().peekable();
    while let Some(first) = closure.next() {
        let (mut references, mut paths) = (first.references.len(), vec![first]);
        while let Some(next) = closure.next_if(|next| {
            paths.len() < PATHS_PER_REPLY && references + next.references.len() <= REFERENCES_PER_REPLY
        }) {
            references += next.references.len();
            paths.push(next);
        }
        exchange.send(&Reply::Paths(paths)).await?;
    }
    exchange.send(&Reply::Done).await
}

/// Our tips of the logs that both follow. What does not fit the reply goes in a later one.
fn tips(logs: &Logs, mut theirs: Vec<DetailedTip>) -> Vec<DetailedTip> {
    theirs.sort_by_key(|tip| tip.tip().signer);
    theirs.dedup_by_key(|tip| tip.tip().signer);
    let (now, mut room) = (clock::now(), SHORT_REPLY_BYTES / DetailedTip::VOUCHED_BYTES);
    let answer = |theirs: DetailedTip| {
        let signer = theirs.tip().signer;
        let vouched = if room > 0 { logs.vouched(signer) } else { Default::default() };
        Some(
            theirs
                .answer(logs.tip(signer)?, vouched, now)
                .with_whole_from(logs.db().log(signer).whole_from()),
        )
        .inspect(|ours| room -= usize::from(ours.is_vouched()))
    };
    theirs.into_iter().filter_map(answer).collect()
}

/// A reply compressed, unless that does not make it smaller.
fn packed(reply: Reply) -> Reply {
    let message = encode(&reply);
    // With room for the reply around it.
    pack_page(&message).ok().filter(|packed| packed.len() + 16 < message.len()).map_or(reply, Reply::Packed)
}

fn page(logs: &Logs, signer: KeyId, start: u64, bytes: usize) -> Result<Reply> {
    let log = logs.follows(signer).then(|| logs.db().log(signer));
    let log = log.ok_or_else(|| refuse("this node does not follow that log"))?;
    if let Some(fork) = log.fork() {
        return Ok(Reply::Fork(fork.clone()));
    }
    if start < log.whole_from() {
        let from = log.whole_from();
        return Err(refuse(&format!("this node has pruned that log, and serves it from entry {from}")).into());
    }
    let page = log.page_within(start, PAGE_ENTRIES, bytes).inspect_err(|error| tracing::error!("{error}"));
    page?.map(Reply::Page).context(refuse("this node's copy of that log is shorter"))
}
