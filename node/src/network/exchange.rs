//! One exchange with a peer: framed messages, then perhaps a zstd stream. Every wait has an end.

use std::{
    io::{self, ErrorKind, Read, Write},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{
    decode, encode,
    limits::{MESSAGE_BYTES, SHORT_REPLY_BYTES, TIP_BYTES},
    text,
    wire::{self, Ask, Reply},
};
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::{PeerId, Stream};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, timeout, timeout_at};

use super::Network;
use crate::base::{
    blocking,
    limits::{self, LISTINGS_AT_ONCE, PATIENCE, SLOWEST_TRANSFER, allowance},
    pipe,
};

/// The fastest of the usual levels, because most NARs are compressed anew each time.
const ZSTD_LEVEL: i32 = 1;

pub(crate) struct Exchange {
    peer: PeerId,
    stream: Stream,
    network: Network,
    /// The most bytes in a message from the peer.
    largest: usize,
    /// When the peer's next reply is due. Each byte that it sends buys time, so that it cannot
    /// string out an answer of many replies.
    due: Instant,
}

/// The peer said no, for this reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub String);

impl Network {
    pub(crate) fn exchange(&self, peer: PeerId, stream: Stream) -> Exchange {
        Exchange {
            peer,
            stream,
            network: self.clone(),
            largest: MESSAGE_BYTES,
            due: Instant::now() + PATIENCE,
        }
    }
}

impl Exchange {
    /// Sends the ask. Every peer may be asked at once, so only the few large answers get much room.
    pub(super) async fn begin(mut self, ask: &Ask) -> Result<Self> {
        self.largest = match ask {
            Ask::Page { .. } | Ask::Closure(_) | Ask::Derivations(_) => MESSAGE_BYTES,
            Ask::Tips(tips) => SHORT_REPLY_BYTES + tips.len() * TIP_BYTES,
            _ => SHORT_REPLY_BYTES,
        };
        self.send(ask).await?;
        self.due = Instant::now() + PATIENCE;
        Ok(self)
    }

    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let body = encode(message);
        // The length shares a packet with the start of the body, and a page is not copied for it.
        let (start, rest) = body.split_at(body.len().min(4096));
        self.write(&[&u32::try_from(body.len())?.to_be_bytes()[..], start].concat()).await?;
        self.write(rest).await?;
        Ok(patiently(PATIENCE, self.stream.flush()).await?)
    }

    /// Ends our side. Dropping an exchange instead may lose what the peer has yet to read.
    pub(crate) async fn close(mut self) {
        drop(patiently(PATIENCE, self.stream.close()).await);
    }

    /// Waits until the peer drops the exchange. One that only closes its own side is still listening.
    pub(crate) async fn ended(&mut self) {
        if matches!(self.stream.read(&mut [0]).await, Ok(0)) {
            std::future::pending().await
        }
    }

    /// The next reply. A refusal is an error of type [`Refusal`].
    pub(crate) async fn reply(&mut self) -> Result<Reply> {
        self.reply_within(PATIENCE.min(self.due.saturating_duration_since(Instant::now()))).await
    }

    pub(crate) async fn reply_within(&mut self, wait: Duration) -> Result<Reply> {
        let length = self.length(wait).await?;
        match self.body(length).await?.context("the peer sent a reply of a later release")? {
            Reply::Refused(reason) => Err(Refusal(text::one_line(&reason)).into()),
            reply => Ok(reply),
        }
    }

    /// The length of the next message.
    pub(crate) async fn length(&mut self, wait: Duration) -> Result<usize> {
        let mut length = [0; 4];
        patiently(wait, self.stream.read_exact(&mut length)).await.context("the peer did not answer")?;
        match u32::from_be_bytes(length) as usize {
            length if length <= self.largest => Ok(length),
            _ => Err(self.blame(format!("a message is over the limit of {} bytes", self.largest))),
        }
    }

    /// The message of that length, or `None` if it is of a kind that this release does not have.
    pub(crate) async fn body<T: DeserializeOwned>(&mut self, length: usize) -> Result<Option<T>> {
        let mut body = vec![0; length];
        // A peer that dies also cuts a message short, so that earns no strike.
        let read = async {
            for part in body.chunks_mut(SLOWEST_TRANSFER as usize) {
                patiently(PATIENCE, self.stream.read_exact(part)).await?;
            }
            Ok(())
        };
        patiently(allowance(length as u64), read).await.context("a message is cut short")?;
        // A requester lists its closure to all its builders at once, over one uplink.
        self.due += (allowance(length as u64) - PATIENCE) * LISTINGS_AT_ONCE;
        self.network.metrics.received_bytes.inc_by(4 + length as u64);
        match decode(&body) {
            Ok(message) => Ok(Some(message)),
            Err(error) if wire::is_unknown_kind(&error) => Ok(None),
            Err(error) => Err(self.blame(error)),
        }
    }

    pub(crate) fn blame(&self, reason: impl std::fmt::Display) -> anyhow::Error {
        self.network.blame(self.peer, reason)
    }

    /// Blames the peer for a reply that does not answer the ask.
    pub(crate) fn unexpected(&self) -> anyhow::Error {
        self.blame("a reply does not fit the ask")
    }

    /// Replies with what `write` writes, compressed. If it fails, the stream is left unfinished.
    pub(crate) async fn send_bytes(
        &mut self,
        size: u64,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        self.send(&Reply::Bytes).await?;
        let mut chunks = pipe::produce(|sink| pack(sink, write));
        let all = async {
            while let Some(chunk) = chunks.recv().await {
                self.write(&chunk?).await?;
            }
            Ok(())
        };
        Ok(patiently(allowance(size), all).await?)
    }

    /// Replies with bytes that [`pack`] made.
    pub(crate) async fn send_packed(&mut self, bytes: &[u8]) -> Result<()> {
        self.send(&Reply::Bytes).await?;
        Ok(self.write(bytes).await?)
    }

    /// Hands the bytes of a [`Reply::Bytes`] to `read`, on a blocking thread. Reading fails past
    /// `limit` bytes. An error of kind `InvalidData` is blamed on the peer.
    pub(crate) async fn receive_bytes<T: Send + 'static>(
        mut self,
        limit: u64,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        if !matches!(self.reply().await?, Reply::Bytes) {
            return Err(self.unexpected());
        }
        let (chunks, source) = pipe::Reader::new();
        let reading = blocking(move || {
            let mut decoder = zstd::Decoder::new(source)?;
            decoder.window_log_max(limits::ZSTD_WINDOW_LOG)?;
            read(&mut Unpacked { decoder, left: limit })
        });
        let (stream, metrics) = (&mut self.stream, &self.network.metrics);
        let pump = async move {
            // zstd adds under 1% to data that does not compress.
            let (end, mut left) =
                (Instant::now() + allowance(limit), limit.saturating_add(limit / 64 + 4096));
            let mut buffer = vec![0; pipe::CHUNK];
            loop {
                let chunk =
                    match timeout_at(end.min(Instant::now() + PATIENCE), stream.read(&mut buffer)).await {
                        Ok(Ok(0)) => return,
                        Ok(Ok(count)) if count as u64 > left => Err(too_long()),
                        Ok(Ok(count)) => {
                            left -= count as u64;
                            metrics.received_bytes.inc_by(count as u64);
                            Ok(bytes::Bytes::copy_from_slice(&buffer[..count]))
                        }
                        Ok(Err(error)) => Err(io::Error::new(ErrorKind::ConnectionAborted, error)),
                        Err(_) => Err(io::Error::new(ErrorKind::TimedOut, "the peer is too slow")),
                    };
                let failed = chunk.is_err();
                if chunks.send(chunk).await.is_err() || failed {
                    return;
                }
            }
        };
        let result = tokio::select! {
            result = reading => result,
            never = async { pump.await; std::future::pending().await } => never,
        };
        result.map_err(|error| {
            if error.kind() == ErrorKind::InvalidData { self.blame(error) } else { anyhow!(error) }
        })
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.network.metrics.sent_bytes.inc_by(bytes.len() as u64);
        patiently(allowance(bytes.len() as u64), self.stream.write_all(bytes)).await
    }
}

/// Compresses what `write` writes, for a peer.
pub(crate) fn pack(
    sink: &mut dyn Write,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut encoder = zstd::Encoder::new(sink, ZSTD_LEVEL)?;
    write(&mut encoder)?;
    encoder.finish().map(drop)
}

/// Decompressed bytes, up to a limit.
struct Unpacked<R> {
    decoder: R,
    left: u64,
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| match error.kind() {
            // How zstd reports bytes that are not zstd.
            ErrorKind::Other => io::Error::new(ErrorKind::InvalidData, error),
            _ => error,
        })?;
        self.left = self.left.checked_sub(count as u64).ok_or_else(too_long)?;
        Ok(count)
    }
}

fn too_long() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the peer sent more bytes than it should")
}

async fn patiently<T>(wait: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(wait, work).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
}
