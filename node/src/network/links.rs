//! Counting the bytes that arrive from each peer, at the socket.
//!
//! On a slow link a ping or a reply can wait for minutes behind the pages that are on their way, and even
//! one encrypted frame can take half a minute. Bytes show that the peer is there all the same.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{AsyncRead, AsyncWrite, FutureExt, TryFutureExt, future::BoxFuture};
use libp2p::{
    PeerId,
    core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo},
    noise,
};
use parking_lot::Mutex;

use crate::base::clock;

/// What has passed between this node and one peer, over all their connections. Times are uptimes.
#[derive(Debug)]
pub(crate) struct Link {
    /// QUIC's are not among them, since its streams do not wait for each other.
    received: AtomicU64,
    /// The bytes of every transport.
    heard: AtomicU64,
    heard_at: AtomicU64,
    worked_at: AtomicU64,
}

impl Link {
    pub(super) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub(super) fn heard(&self) -> u64 {
        self.heard.load(Relaxed)
    }

    pub(super) fn note_heard(&self, bytes: usize) {
        self.heard.fetch_add(bytes as u64, Relaxed);
        self.heard_at.store(clock::uptime(), Relaxed);
    }

    pub(super) fn silent_for(&self) -> Duration {
        since(&self.heard_at)
    }

    /// How long it is since they connected, or exchanged more than cards and tips.
    pub(crate) fn idle_for(&self) -> Duration {
        since(&self.worked_at)
    }

    pub(super) fn note_work(&self) {
        self.worked_at.store(clock::uptime(), Relaxed);
    }
}

fn since(time: &AtomicU64) -> Duration {
    Duration::from_millis(clock::uptime().saturating_sub(time.load(Relaxed)))
}

/// The links that some connection or exchange still uses.
#[derive(Clone, Default)]
pub(super) struct Links(Arc<Mutex<HashMap<PeerId, Weak<Link>>>>);

impl Links {
    pub(super) fn of(&self, peer: PeerId) -> Arc<Link> {
        let mut all = self.0.lock();
        all.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let now = clock::uptime();
            let link = Arc::new(Link {
                received: 0.into(),
                heard: 0.into(),
                heard_at: now.into(),
                worked_at: now.into(),
            });
            all.retain(|_, link| link.strong_count() > 0);
            all.insert(peer, Arc::downgrade(&link));
            link
        })
    }
}

/// Noise over a socket that counts for whichever peer the handshake proves.
#[derive(Clone)]
pub(super) struct CountedNoise(pub noise::Config, pub Links);

type Secured<T> = (PeerId, noise::Output<Counted<T>>);
type Handshake<T> = BoxFuture<'static, Result<Secured<T>, noise::Error>>;

impl CountedNoise {
    fn secure<T: 'static>(
        self,
        socket: T,
        shake: impl FnOnce(noise::Config, Counted<T>) -> Handshake<T>,
    ) -> Handshake<T> {
        let (Self(noise, links), link) = (self, Arc::new(OnceLock::new()));
        let handshake = shake(noise, Counted { socket, link: link.clone() });
        handshake.inspect_ok(move |(peer, _)| drop(link.set(links.of(*peer)))).boxed()
    }
}

impl UpgradeInfo for CountedNoise {
    type Info = <noise::Config as UpgradeInfo>::Info;
    type InfoIter = <noise::Config as UpgradeInfo>::InfoIter;

    fn protocol_info(&self) -> Self::InfoIter {
        self.0.protocol_info()
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> InboundConnectionUpgrade<T> for CountedNoise {
    type Output = Secured<T>;
    type Error = noise::Error;
    type Future = Handshake<T>;

    fn upgrade_inbound(self, socket: T, info: Self::Info) -> Self::Future {
        self.secure(socket, |noise, socket| noise.upgrade_inbound(socket, info))
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> OutboundConnectionUpgrade<T> for CountedNoise {
    type Output = Secured<T>;
    type Error = noise::Error;
    type Future = Handshake<T>;

    fn upgrade_outbound(self, socket: T, info: Self::Info) -> Self::Future {
        self.secure(socket, |noise, socket| noise.upgrade_outbound(socket, info))
    }
}

pub(super) struct Counted<T> {
    socket: T,
    link: Arc<OnceLock<Arc<Link>>>,
}

impl<T: AsyncRead + Unpin> AsyncRead for Counted<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if let Some(link) = self.link.get() {
            link.received.fetch_add(count as u64, Relaxed);
            link.note_heard(count);
        }
        Poll::Ready(Ok(count))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Counted<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(context)
    }
}
