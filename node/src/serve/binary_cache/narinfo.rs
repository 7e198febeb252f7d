//! Signing a narinfo for what may be served, and remembering the replies that are in demand.
//!
//! Handing a look-up to another thread and back costs more than most look-ups do. So the thread that took the
//! request reads a path's own votes itself. What may take long goes to the pool: a deep verdict, a source,
//! a `$cas`, and everything while the disk is slow.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use attest_protocol::{ReadError, nix::Digest};
use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, HeaderValue, Method, Request, header},
    response::Response,
};

use super::{BinaryCache, not_found};
use crate::{
    logs::Moment,
    verdicts::{Backing, Lookup, Servable, Voters},
};

/// Look-ups that take this long on average are waiting for the disk, and would hold up other connections.
const SLOW: Duration = Duration::from_millis(2);
/// The latest look-up is one part in this many of that average.
const LATEST_SHARE: u64 = 32;

pub(super) struct Reply {
    made: Moment,
    /// Whether it rests on the path's own evidence alone. Otherwise it holds until any change.
    is_plain: bool,
    bytes: Bytes,
}

/// A moving average of the time that look-ups take, in nanoseconds.
#[derive(Default)]
pub(super) struct Pace(AtomicU64);

impl Pace {
    fn is_quick(&self) -> bool {
        Duration::from_nanos(self.0.load(Ordering::Relaxed)) < SLOW
    }

    /// A measurement may be lost to another thread's, which does no harm.
    fn time<T>(&self, look_up: impl FnOnce() -> T) -> T {
        let (start, found) = (Instant::now(), look_up());
        let (took, mean) = (start.elapsed().as_nanos() as u64, self.0.load(Ordering::Relaxed));
        self.0.store(mean - mean / LATEST_SHARE + took / LATEST_SHARE, Ordering::Relaxed);
        found
    }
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
            reply = match self.pace.is_quick().then(|| self.plain_reply(digest)) {
                Some(Lookup::Decided(reply)) => reply,
                tried => {
                    let (this, is_open) = (self.clone(), tried.is_some());
                    let sign =
                        move || if is_open { this.full_reply(digest) } else { this.sign_reply(digest) };
                    self.readers.run(sign).await
                }
            };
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
        let (logs, mut replies) = (&self.parts.logs, self.replies.lock());
        let holds = |reply: &&Reply| match reply.is_plain {
            true => logs.is_unchanged(reply.made, digest),
            false => logs.moment() == reply.made,
        };
        let reply = replies.get(&digest).filter(holds).map(|reply| reply.bytes.clone());
        replies.count(reply.is_some());
        reply
    }

    /// Reads the verdict, and offers the reply to the cache. Blocks.
    pub(super) fn sign_reply(&self, digest: Digest) -> Option<Bytes> {
        match self.plain_reply(digest) {
            Lookup::Decided(reply) => reply,
            Lookup::Open => self.full_reply(digest),
        }
    }

    fn plain_reply(&self, digest: Digest) -> Lookup<Bytes> {
        // Taken first: a change during the look-up then makes the reply stale, never wrongly fresh.
        let made = self.parts.logs.moment();
        match self.pace.time(|| self.parts.catalog.plainly_servable(digest)) {
            Ok(Lookup::Open) => Lookup::Open,
            Ok(Lookup::Decided(found)) => Lookup::Decided(self.reply(digest, Ok(found), made, true)),
            Err(error) => Lookup::Decided(self.reply(digest, Err(error), made, true)),
        }
    }

    fn full_reply(&self, digest: Digest) -> Option<Bytes> {
        let made = self.parts.logs.moment();
        self.reply(digest, self.parts.catalog.servable(digest), made, false)
    }

    fn reply(
        &self,
        digest: Digest,
        found: Result<Option<Servable>, ReadError>,
        made: Moment,
        is_plain: bool,
    ) -> Option<Bytes> {
        let found = found.inspect_err(|error| tracing::error!("{error}")).ok().flatten();
        let text = found
            .and_then(|it| self.signer.narinfo(it.info(), it.deriver(), it.backing() != Backing::Address));
        let (bytes, mut replies) = (text.map(Bytes::from), self.replies.lock());
        match &bytes {
            Some(bytes) if replies.wants(digest) => {
                replies.insert(digest, Reply { made, is_plain, bytes: bytes.clone() }, 1);
            }
            Some(_) => {}
            None => replies.remove(&digest),
        }
        bytes
    }
}
