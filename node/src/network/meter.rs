//! Counting the bytes of every connection, for `/metrics`.
//!
//! What passes through a TCP socket or a QUIC stream is counted. Headers and acknowledgements are added
//! below that, and are most of an idle connection's bytes, so they are worked out from the reads and writes.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    Multiaddr,
    core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, SubstreamBox},
    multiaddr::Protocol,
};
use prometheus::IntCounter;

use super::links::Link;
use crate::base::Metrics;

/// The bytes of an Ethernet frame.
const PACKET: u64 = 1514;
/// Ethernet's, IPv4's, and TCP's with its timestamps.
const TCP_HEADERS: u64 = 14 + 20 + 32;
/// Ethernet's, IPv4's, UDP's, and QUIC's with its tag and the start of a frame.
const QUIC_HEADERS: u64 = 14 + 20 + 8 + 33;
/// What IPv6 adds to those.
const IPV6_HEADERS: u64 = 20;
/// Packets without data that open and close a TCP connection, each way.
const TCP_HANDSHAKE_PACKETS: u64 = 3;
/// Full packets of QUIC's handshake and of its search for the largest packet, each way.
const QUIC_HANDSHAKE_PACKETS: u64 = 6;
/// As on Linux, a reply within this time carries the acknowledgement, and the first packet after it gets its own.
const ACK_DELAY: Duration = Duration::from_millis(40);

const SENT: usize = 0;
const RECEIVED: usize = 1;

#[derive(Clone)]
struct Meter {
    counters: [IntCounter; 2],
    headers: u64,
    /// Bytes read without a pause, which are taken to have come in full packets.
    run: u64,
    /// The way of a packet whose acknowledgement is not counted yet.
    unacknowledged: Option<usize>,
    last_packet: Instant,
}

impl Meter {
    fn new(metrics: &Metrics, headers: u64, remote: &Multiaddr) -> Self {
        let is_ipv6 = matches!(remote.iter().next(), Some(Protocol::Ip6(_)));
        let headers = headers + if is_ipv6 { IPV6_HEADERS } else { 0 };
        let counters = [metrics.sent_bytes.clone(), metrics.received_bytes.clone()];
        Self { counters, headers, run: 0, unacknowledged: None, last_packet: Instant::now() }
    }

    fn count(&mut self, way: usize, bytes: u64) {
        let room = PACKET - self.headers;
        let before = if way == RECEIVED { self.run } else { 0 };
        let mut packets = (before + bytes).div_ceil(room) - before.div_ceil(room);
        self.run += if way == RECEIVED { bytes } else { 0 };
        self.counters[way].inc_by(bytes + packets * self.headers);
        if packets == 0 {
            return;
        }
        let has_paused = std::mem::replace(&mut self.last_packet, Instant::now()).elapsed() > ACK_DELAY;
        match self.unacknowledged {
            Some(earlier) if has_paused => self.counters[1 - earlier].inc_by(self.headers),
            Some(earlier) if earlier == way => packets += 1,
            _ => {}
        }
        packets += u64::from(has_paused);
        self.counters[1 - way].inc_by(packets / 2 * self.headers);
        self.unacknowledged = (packets % 2 == 1).then_some(way);
    }
}

/// A TCP socket, or a stream of QUIC.
pub(super) struct Metered<T> {
    stream: T,
    meter: Meter,
    /// The link that QUIC's bytes show to be alive. Those of TCP are noted once Noise has proved the peer.
    link: Option<Arc<Link>>,
}

impl<T> Metered<T> {
    pub(super) fn tcp(stream: T, metrics: &Metrics, remote: &Multiaddr) -> Self {
        let meter = Meter::new(metrics, TCP_HEADERS, remote);
        meter.counters.iter().for_each(|counter| counter.inc_by(TCP_HANDSHAKE_PACKETS * meter.headers));
        Self { stream, meter, link: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Metered<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(count) = Pin::new(&mut self.stream).poll_read(context, buffer)? else {
            self.meter.run = 0;
            return Poll::Pending;
        };
        self.meter.count(RECEIVED, count as u64);
        self.link.iter().for_each(|link| link.note_heard(count));
        Poll::Ready(Ok(count))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Metered<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.meter.count(SENT, count as u64);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(context)
    }
}

/// A QUIC connection. libp2p keeps its socket and its statistics to itself, so its streams are counted.
pub(super) struct MeteredQuic {
    connection: StreamMuxerBox,
    meter: Meter,
    link: Arc<Link>,
}

type Opened = Poll<io::Result<Metered<SubstreamBox>>>;

impl MeteredQuic {
    pub(super) fn new(
        connection: StreamMuxerBox,
        metrics: &Metrics,
        remote: &Multiaddr,
        link: Arc<Link>,
    ) -> Self {
        let meter = Meter::new(metrics, QUIC_HEADERS, remote);
        meter.counters.iter().for_each(|counter| counter.inc_by(QUIC_HANDSHAKE_PACKETS * PACKET));
        Self { connection, meter, link }
    }

    fn metered(&self, stream: SubstreamBox) -> Metered<SubstreamBox> {
        Metered { stream, meter: self.meter.clone(), link: Some(self.link.clone()) }
    }
}

impl StreamMuxer for MeteredQuic {
    type Substream = Metered<SubstreamBox>;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context) -> Opened {
        Pin::new(&mut self.connection).poll_inbound(context).map_ok(|stream| self.metered(stream))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context) -> Opened {
        Pin::new(&mut self.connection).poll_outbound(context).map_ok(|stream| self.metered(stream))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_close(context)
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<StreamMuxerEvent>> {
        Pin::new(&mut self.connection).poll(context)
    }
}
