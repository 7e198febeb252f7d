//! Sending a NAR to Nix.

use std::{io, sync::Arc};

use anyhow::{Result, ensure};
use attest_protocol::nix::Digest;
use axum::{
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, Method, header},
    response::{IntoResponse, Response},
};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::{BinaryCache, not_found};
use crate::{
    base::pipe,
    nars::{Taken, Unchecked},
    upstream::nar_name,
    verdicts::{Backing, Servable, Voters},
};

/// A request for a NAR that was found servable.
struct Request {
    cache: Arc<BinaryCache>,
    digest: Digest,
    file: String,
    headers: HeaderMap,
    /// Of the logs, when the verdict was read.
    generation: u64,
    is_unconfirmed: bool,
}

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
    let generation = cache.parts.logs.generation();
    let Some(found) = look_up(&cache, digest, &file).await else { return not_found("not accepted") };
    let is_unconfirmed = found.backing() == Backing::Cache;
    let request = Request { cache: cache.clone(), digest, file, headers, generation, is_unconfirmed };
    let headers = [
        (header::CONTENT_TYPE, "application/x-nix-nar".to_owned()),
        (header::CONTENT_LENGTH, found.info().nar_size.to_string()),
    ];
    if method == Method::HEAD {
        return (headers, Body::empty()).into_response();
    }
    let turn = cache.responses.clone().acquire_owned().await.ok();
    let taken = match cache.parts.nars.take(found.into_wanted()).await {
        Ok(taken) => taken,
        Err(error) => return not_found(&request.note_failure(&error).await),
    };
    if !request.is_still_accepted().await {
        return not_found("not accepted");
    }
    let mut chunks = match taken {
        Taken::Checked(nar) => match nar.into_memory() {
            Ok(bytes) => return (headers, bytes).into_response(),
            Err(nar) => pipe::produce(move |sink| {
                let _turn = turn;
                nar.write(sink)
            }),
        },
        Taken::Unchecked(nar) => request.pass_on(nar, turn),
    };
    (headers, Body::from_stream(futures::stream::poll_fn(move |context| chunks.poll_recv(context))))
        .into_response()
}

impl Request {
    async fn is_still_accepted(&self) -> bool {
        let logs = &self.cache.parts.logs;
        logs.up_to_date().await;
        logs.generation() == self.generation || look_up(&self.cache, self.digest, &self.file).await.is_some()
    }

    /// Returns the reason.
    async fn note_failure(&self, error: &anyhow::Error) -> String {
        let reason = format!("{error:#}");
        tracing::warn!("{reason}");
        if self.is_unconfirmed {
            self.cache.consult(self.digest, &self.headers, Voters::consult_again).await;
        }
        self.cache.troubles.lock().put(self.digest, reason.clone());
        reason
    }

    /// Yields a NAR as it is downloaded. Unless it proves right and is still accepted, an error takes
    /// the place of its end.
    fn pass_on(
        self,
        nar: Unchecked,
        turn: Option<OwnedSemaphorePermit>,
    ) -> mpsc::Receiver<io::Result<Bytes>> {
        let (chunks, receiver) = mpsc::channel(pipe::DEPTH);
        tokio::spawn(async move {
            let _turn = turn;
            let sent = tokio::select! {
                sent = self.send_chunks(nar, &chunks) => sent,
                () = chunks.closed() => return,
            };
            if let Some(error) = sent.err().filter(|_| !chunks.is_closed()) {
                let error = error.context(format!("the transfer of nar/{} was broken off", self.file));
                drop(chunks.send(Err(io::Error::other(self.note_failure(&error).await))).await);
            }
        });
        receiver
    }

    async fn send_chunks(&self, mut nar: Unchecked, chunks: &mpsc::Sender<io::Result<Bytes>>) -> Result<()> {
        while let Some(chunk) = nar.next().await? {
            chunks.send(Ok(chunk)).await?;
        }
        let remainder = nar.remainder().await?;
        ensure!(self.is_still_accepted().await, "it is no longer accepted");
        let mut remainder = pipe::produce(move |sink| remainder.write(sink));
        while let Some(chunk) = remainder.recv().await {
            chunks.send(Ok(chunk?)).await?;
        }
        Ok(())
    }
}

/// What may be served under the name `file`.
async fn look_up(cache: &Arc<BinaryCache>, digest: Digest, file: &str) -> Option<Servable> {
    cache.parts.logs.up_to_date().await;
    let this = cache.clone();
    cache
        .readers
        .run(move || {
            this.parts.catalog.servable(digest).inspect_err(|error| tracing::error!("{error}")).ok()?
        })
        .await
        .filter(|found| nar_name(found.info()) == file)
}

pub(super) fn digest_in(nar_name: &str) -> Option<Digest> {
    nar_name.split('-').next()?.parse().ok()
}
