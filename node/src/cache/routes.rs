//! Nix's binary cache protocol. Whatever cannot be served is 404: Nix retries any other error, and
//! may then give up the user's build.

use std::sync::Arc;

use attest_protocol::nix::{Digest, NarInfo, PathInfo};
use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};

use super::{Cache, catalog::Servable};
use crate::pipe::{self, blocking};

/// The public cache has priority 40, and Nix asks the lower number first.
const CACHE_INFO: &str = "StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 10\n";

pub(crate) fn routes(cache: Arc<Cache>) -> Router {
    Router::new()
        .route("/nix-cache-info", get(([(header::CONTENT_TYPE, "text/x-nix-cache-info")], CACHE_INFO)))
        .route("/{file}", get(narinfo))
        .route("/nar/{file}", get(nar))
        .with_state(cache)
}

async fn narinfo(State(cache): State<Arc<Cache>>, Path(file): Path<String>) -> Response {
    let Some(digest) = file.strip_suffix(".narinfo").and_then(|digest| digest.parse().ok()) else {
        return not_found("no such file");
    };
    let narinfo = look_up(&cache, digest).await.and_then(|found| {
        NarInfo::signed(
            found.info(),
            found.deriver(),
            &format!("nar/{}", nar_name(found.info())),
            &cache.parts.key,
        )
        .ok()
    });
    cache.parts.metrics.narinfos.with_label_values(&[if narinfo.is_some() { "hit" } else { "miss" }]).inc();
    match narinfo {
        Some(narinfo) => ([(header::CONTENT_TYPE, "text/x-nix-narinfo")], narinfo.to_bytes()).into_response(),
        None => not_found("not accepted"),
    }
}

/// The verdict is read again here, because Nix remembers a narinfo for 30 days.
async fn nar(State(cache): State<Arc<Cache>>, method: Method, Path(file): Path<String>) -> Response {
    let Some(digest) = file.split('-').next().and_then(|digest| digest.parse().ok()) else {
        return not_found("no such file");
    };
    let current = async || look_up(&cache, digest).await.filter(|found| nar_name(found.info()) == file);
    let Some(found) = current().await else { return not_found("not accepted") };
    let headers = [
        (header::CONTENT_TYPE, "application/x-nix-nar".to_owned()),
        (header::CONTENT_LENGTH, found.info().nar_size.to_string()),
    ];
    if method == Method::HEAD {
        return (headers, Body::empty()).into_response();
    }
    let turn = cache.responses.clone().acquire_owned().await;
    let generation = cache.parts.book.generation();
    let nar = match cache.obtain(found.info(), found.signers()).await {
        Ok(nar) => nar,
        Err(error) => {
            tracing::warn!("{error:#}");
            return not_found(&format!("{error:#}"));
        }
    };
    if cache.parts.book.generation() != generation && current().await.is_none() {
        return not_found("not accepted");
    }
    let mut chunks = pipe::produce(move |sink| {
        let _turn = turn;
        nar.write(sink)
    });
    (headers, Body::from_stream(futures::stream::poll_fn(move |context| chunks.poll_recv(context))))
        .into_response()
}

async fn look_up(cache: &Arc<Cache>, digest: Digest) -> Option<Servable> {
    let cache = cache.clone();
    blocking(move || cache.servable(digest).inspect_err(|error| tracing::error!("{error}")).ok()?).await
}

/// It names the path, for the verdict, and the version, so that the URL never changes its meaning.
fn nar_name(info: &PathInfo) -> String {
    format!("{}-{}.nar", info.path.digest(), info.nar_hash.to_string().trim_start_matches("sha256:"))
}

fn not_found(reason: &str) -> Response {
    (StatusCode::NOT_FOUND, format!("{reason}\n")).into_response()
}
