//! Sending a NAR to Nix.

use std::sync::Arc;

use attest_protocol::nix::Digest;
use axum::{
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, Method, header},
    response::{IntoResponse, Response},
};

use super::{BinaryCache, not_found};
use crate::{
    base::pipe,
    upstream::nar_name,
    verdicts::{Backing, Servable, Voters},
};

/// The verdict is read again here, because Nix remembers a narinfo for 30 days.
pub(super) async fn send(
    State(cache): State<Arc<BinaryCache>>,
    method: Method,
    headers: HeaderMap,
    Path(file): Path<String>,
) -> Response {
    let Some(digest) = digest_in(&file) else { return not_found("no such file") };
    if let Some(nar) = cache.probe_nar(digest) {
        return nar.into_response();
    }
    // The signature behind that narinfo may have been forgotten since.
    cache.consult(digest, &headers, Voters::consult_by_hash).await;
    let current = async || look_up(&cache, digest).await.filter(|found| nar_name(found.info()) == file);
    let generation = cache.parts.logs.generation();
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
    let nar = match cache.parts.nars.take(found.into_wanted()).await {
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
    cache.parts.logs.up_to_date().await;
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

async fn look_up(cache: &Arc<BinaryCache>, digest: Digest) -> Option<Servable> {
    cache.parts.logs.up_to_date().await;
    let this = cache.clone();
    cache
        .readers
        .run(move || {
            this.parts.catalog.servable(digest).inspect_err(|error| tracing::error!("{error}")).ok()?
        })
        .await
}

pub(super) fn digest_in(nar_name: &str) -> Option<Digest> {
    nar_name.split('-').next()?.parse().ok()
}
