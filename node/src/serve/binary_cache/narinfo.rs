//! Signing a narinfo for what may be served, and remembering the replies that are in demand.

use std::sync::Arc;

use attest_protocol::nix::{Digest, NarInfo};
use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, HeaderValue, Method, Request, header},
    response::Response,
};

use super::{BinaryCache, not_found};
use crate::{
    upstream::nar_name,
    verdicts::{Backing, Voters},
};

/// A signed narinfo, which holds for one generation of the logs.
pub(super) struct Reply {
    generation: u64,
    bytes: Bytes,
}

impl BinaryCache {
    /// The hash part that a request asks for the narinfo of.
    pub(crate) fn asked<B>(request: &Request<B>) -> Option<Digest> {
        let file = request.uri().path().strip_prefix('/')?.strip_suffix(".narinfo")?;
        file.parse().ok().filter(|_| matches!(*request.method(), Method::GET | Method::HEAD))
    }

    pub(crate) async fn narinfo(self: &Arc<Self>, digest: Digest, headers: &HeaderMap) -> Response {
        self.parts.logs.up_to_date().await;
        let mut reply = self.cached_reply(digest).or_else(|| self.probe_narinfo(digest));
        if reply.is_none() {
            self.consult(digest, headers, Voters::consult_by_hash).await;
            let this = self.clone();
            reply = self.readers.run(move || this.sign_reply(digest)).await;
        }
        let Some(reply) = reply else {
            self.parts.metrics.narinfo_misses.inc();
            self.parts.demand.missed(digest);
            return not_found("not accepted");
        };
        self.parts.metrics.narinfo_hits.inc();
        self.parts.nars.expect(digest);
        let mut response = Response::new(Body::from(reply));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/x-nix-narinfo"));
        response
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
        let found = self
            .parts
            .catalog
            .servable(digest)
            .inspect_err(|error| tracing::error!("{error}"))
            .ok()
            .flatten();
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
