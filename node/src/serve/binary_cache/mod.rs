//! Nix's binary cache protocol. Whatever cannot be served is 404: Nix retries any other error, and
//! may then give up the user's build.

mod figures;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod nar;
mod narinfo;
mod pins;
mod probe;
mod realisations;
mod signer;
mod upkeep;

use std::{num::NonZeroUsize, sync::Arc};

use anyhow::Result;
use attest_protocol::{SecretKey, nix::Digest};
use axum::{
    Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::{
    figures::Figures,
    narinfo::{Pace, Reply},
    realisations::realisation,
    signer::Signer,
};
use crate::{
    base::{Metrics, ThreadPool, TieredCache, blocking, limits},
    home::Settings,
    logs::Logs,
    nars::Nars,
    requests::Demand,
    upstream::{NODE_HEADER, USER_AGENT},
    verdicts::{Catalog, Voters},
};

/// The public cache has priority 40, and Nix asks the lower number first.
const CACHE_INFO: &str = "StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 10\n";

/// Reasons why NARs could not be served. The oldest goes.
const TROUBLES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

/// What the binary cache is made from.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub catalog: Arc<Catalog>,
    pub voters: Arc<Voters>,
    pub nars: Arc<Nars>,
    pub demand: Arc<Demand>,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
    pub key: SecretKey,
}

pub(crate) struct BinaryCache {
    parts: Parts,
    signer: Signer,
    replies: Mutex<TieredCache<Digest, Reply>>,
    pins: Mutex<pins::Pins>,
    pace: Pace,
    /// Why a NAR was last 404. Nix does not pass the reason on, so `attest fetch` asks.
    troubles: Mutex<LruCache<Digest, String>>,
    probes: Mutex<LruCache<Digest, probe::Probe>>,
    readers: ThreadPool,
    questions: Semaphore,
    responses: Arc<Semaphore>,
}

/// All but narinfo, which [`BinaryCache::narinfo`] answers ahead of any router.
pub(crate) fn routes(cache: Arc<BinaryCache>) -> Router {
    let by_hash = |State(cache): State<Arc<BinaryCache>>, Path(file): Path<String>| {
        realisation(cache, move |cache| cache.realisation_by_hash(&file))
    };
    let by_derivation = |State(cache): State<Arc<BinaryCache>>, Path((drv, file)): Path<(String, String)>| {
        realisation(cache, move |cache| cache.realisation_by_derivation(&drv, &file))
    };
    describe(Router::new())
        .route("/nar/{file}", get(nar::send))
        .route("/realisations/{file}", get(by_hash))
        .route("/build-trace-v2/{drv}/{file}", get(by_derivation))
        .with_state(cache)
}

/// Adds the file that makes a server a binary cache.
pub(super) fn describe<S: Clone + Send + Sync + 'static>(routes: Router<S>) -> Router<S> {
    let headers = [("content-type", "text/x-nix-cache-info"), (NODE_HEADER, "1")];
    routes.route("/nix-cache-info", get((headers, CACHE_INFO)))
}

impl BinaryCache {
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        let cache = Arc::new(Self {
            signer: Signer::new(&parts.key)?,
            parts,
            pins: Mutex::default(),
            pace: Pace::default(),
            replies: Mutex::new(TieredCache::new()),
            troubles: Mutex::new(LruCache::new(TROUBLES)),
            probes: Mutex::new(LruCache::new(probe::PROBES)),
            readers: ThreadPool::new(),
            questions: Semaphore::new(limits::CACHE_QUESTIONS),
            responses: Arc::new(Semaphore::new(limits::HTTP_NARS)),
        });
        cache.load_pins()?;
        cache.configure();
        cache.parts.metrics.add(Figures::new(&cache)?)?;
        tokio::spawn(cache.clone().keep_up());
        tokio::spawn(cache.clone().restore_pins());
        Ok(cache)
    }

    /// Why the NAR of this path could not be served, if that is how it last went.
    pub(crate) fn trouble(&self, digest: Digest) -> Option<String> {
        self.troubles.lock().pop(&digest)
    }

    /// Asks the caches that vote and fetches pruned votes back, unless it is another node that asks this one.
    async fn consult(
        &self,
        digest: Digest,
        headers: &HeaderMap,
        ask: fn(&Voters, Digest) -> anyhow::Result<()>,
    ) {
        let voters = &self.parts.voters;
        let has_use = voters.exist() || self.parts.logs.db().has_pruned();
        if has_use && headers.get(header::USER_AGENT).is_none_or(|agent| agent != USER_AGENT) {
            let (_turn, voters) = (self.questions.acquire().await, voters.clone());
            drop(
                blocking(move || ask(&voters, digest))
                    .await
                    .inspect_err(|error| tracing::error!("{error:#}")),
            );
        }
    }
}

fn not_found(reason: &str) -> Response {
    (StatusCode::NOT_FOUND, format!("{reason}\n")).into_response()
}
