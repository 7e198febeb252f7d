//! Nix's binary cache protocol. Whatever cannot be served is 404: Nix retries any other error, and
//! may then give up the user's build.

use std::sync::Arc;

use attest_protocol::nix::{Digest, NarInfo};
use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};

use super::{
    Cache,
    catalog::{Backing, Servable},
};
use crate::{
    base::{blocking, pipe},
    upstream::{NODE_HEADER, USER_AGENT, nar_name},
    verdicts::Voters,
};

/// The public cache has priority 40, and Nix asks the lower number first.
const CACHE_INFO: &str = "StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 10\n";

/// A signed narinfo, which holds for one generation of the logs.
pub(super) struct Reply {
    generation: u64,
    bytes: Bytes,
}

/// All but narinfo, which [`Cache::narinfo`] answers ahead of any router.
pub(crate) fn routes(cache: Arc<Cache>) -> Router {
    let by_hash = |State(cache): State<Arc<Cache>>, Path(file): Path<String>| {
        realisation(move || cache.realisation_by_hash(&file))
    };
    let by_derivation = |State(cache): State<Arc<Cache>>, Path((drv, file)): Path<(String, String)>| {
        realisation(move || cache.realisation_by_derivation(&drv, &file))
    };
    let headers = [("content-type", "text/x-nix-cache-info"), (NODE_HEADER, "1")];
    Router::new()
        .route("/nix-cache-info", get((headers, CACHE_INFO)))
        .route("/nar/{file}", get(nar))
        .route("/realisations/{file}", get(by_hash))
        .route("/build-trace-v2/{drv}/{file}", get(by_derivation))
        .with_state(cache)
}

impl Cache {
    /// The hash part that a request asks for the narinfo of.
    pub(crate) fn asked<B>(request: &Request<B>) -> Option<Digest> {
        let file = request.uri().path().strip_prefix('/')?.strip_suffix(".narinfo")?;
        file.parse().ok().filter(|_| matches!(*request.method(), Method::GET | Method::HEAD))
    }

    pub(crate) async fn narinfo(self: &Arc<Self>, digest: Digest, headers: &HeaderMap) -> Response {
        let mut reply = self.cached_reply(digest);
        if reply.is_none() {
            self.consult(digest, headers, Voters::consult_by_hash).await;
            let this = self.clone();
            reply = self.readers.run(move || this.sign_reply(digest)).await;
        }
        let Some(reply) = reply else {
            self.parts.metrics.narinfo_misses.inc();
            self.demand.missed(digest, self.parts.settings.config().cache.submit_after);
            return not_found("not accepted");
        };
        self.parts.metrics.narinfo_hits.inc();
        self.prefetch.asked(digest);
        let mut response = Response::new(Body::from(reply));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/x-nix-narinfo"));
        response
    }

    /// Asks the caches that vote, unless it is another node that asks this one.
    async fn consult(
        &self,
        digest: Digest,
        headers: &HeaderMap,
        ask: fn(&Voters, Digest) -> anyhow::Result<()>,
    ) {
        let voters = &self.parts.voters;
        if voters.exist() && headers.get(header::USER_AGENT).is_none_or(|agent| agent != USER_AGENT) {
            let (_turn, voters) = (self.questions.acquire().await, voters.clone());
            drop(
                blocking(move || ask(&voters, digest))
                    .await
                    .inspect_err(|error| tracing::error!("{error:#}")),
            );
        }
    }

    fn cached_reply(&self, digest: Digest) -> Option<Bytes> {
        let (generation, mut replies) = (self.parts.logs.generation(), self.replies.lock());
        let reply = replies
            .get(&digest)
            .filter(|reply| reply.generation == generation)
            .map(|reply| reply.bytes.clone());
        replies.count(reply.is_some());
        reply
    }

    /// Reads the verdict, and offers the reply to the cache. Blocks.
    pub(super) fn sign_reply(&self, digest: Digest) -> Option<Bytes> {
        // Taken first: a change during the look-up then makes the reply stale, never wrongly fresh.
        let generation = self.parts.logs.generation();
        let found = self.servable(digest).inspect_err(|error| tracing::error!("{error}")).ok().flatten();
        let bytes = found.and_then(|found| {
            let url = format!("nar/{}", nar_name(found.info()));
            let narinfo = match found.backing() {
                Backing::Address => NarInfo::unsigned(found.info(), &url),
                Backing::Quorum | Backing::Cache => {
                    NarInfo::signed(found.info(), found.deriver(), &url, &self.parts.key)
                }
            };
            Some(Bytes::from(narinfo.ok()?.to_bytes()))
        });
        let mut replies = self.replies.lock();
        match &bytes {
            Some(bytes) if replies.wants(digest) => {
                replies.insert(digest, Reply { generation, bytes: bytes.clone() }, 1);
            }
            Some(_) => {}
            None => replies.remove(&digest),
        }
        bytes
    }
}

async fn realisation(find: impl FnOnce() -> Option<Vec<u8>> + Send + 'static) -> Response {
    match blocking(find).await {
        Some(json) => ([(header::CONTENT_TYPE, "application/json")], json).into_response(),
        None => not_found("not accepted"),
    }
}

/// The verdict is read again here, because Nix remembers a narinfo for 30 days.
async fn nar(
    State(cache): State<Arc<Cache>>,
    method: Method,
    headers: HeaderMap,
    Path(file): Path<String>,
) -> Response {
    let Some(digest) = digest_in(&file) else { return not_found("no such file") };
    // The signature behind that narinfo may have been forgotten since.
    cache.consult(digest, &headers, Voters::consult_by_hash).await;
    let current = async || look_up(&cache, digest).await.filter(|found| nar_name(found.info()) == file);
    let Some(found) = current().await else { return not_found("not accepted") };
    let (asked, is_unconfirmed) = (headers, found.backing() == Backing::Cache);
    let headers = [
        (header::CONTENT_TYPE, "application/x-nix-nar".to_owned()),
        (header::CONTENT_LENGTH, found.info().nar_size.to_string()),
    ];
    if method == Method::HEAD {
        return (headers, Body::empty()).into_response();
    }
    let turn = cache.responses.clone().acquire_owned().await;
    let generation = cache.parts.logs.generation();
    let nar = match cache.take(found.into_wanted()).await {
        Ok(nar) => nar,
        Err(error) => {
            tracing::warn!("{error:#}");
            if is_unconfirmed {
                cache.consult(digest, &asked, Voters::consult_again).await;
            }
            cache.troubles.lock().put(digest, format!("{error:#}"));
            return not_found(&format!("{error:#}"));
        }
    };
    if cache.parts.logs.generation() != generation && current().await.is_none() {
        return not_found("not accepted");
    }
    let nar = match nar.into_memory() {
        Ok(bytes) => return (headers, bytes).into_response(),
        Err(nar) => nar,
    };
    let mut chunks = pipe::produce(move |sink| {
        let _turn = turn;
        nar.write(sink)
    });
    (headers, Body::from_stream(futures::stream::poll_fn(move |context| chunks.poll_recv(context))))
        .into_response()
}

async fn look_up(cache: &Arc<Cache>, digest: Digest) -> Option<Servable> {
    let this = cache.clone();
    cache
        .readers
        .run(move || this.servable(digest).inspect_err(|error| tracing::error!("{error}")).ok()?)
        .await
}

pub(super) fn digest_in(nar_name: &str) -> Option<Digest> {
    nar_name.split('-').next()?.parse().ok()
}

fn not_found(reason: &str) -> Response {
    (StatusCode::NOT_FOUND, format!("{reason}\n")).into_response()
}
