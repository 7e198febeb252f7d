//! One exchange with a peer: framed messages, then perhaps a zstd stream. Every wait has an end.

use std::{
    io::{self, ErrorKind, Read, Write},
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{
    decode, encode,
    limits::{MESSAGE_BYTES, SHORT_REPLY_BYTES, TIP_BYTES},
    text,
    wire::{self, Ask, Detailed, DetailedTip, PROTOCOL, PackedAsk, Reply},
};
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::{PeerId, Stream};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{sync::Semaphore, time::timeout};

use super::{Network, packing::unpack_page, patience::Patience};
use crate::base::{
    blocking,
    limits::{self, PATIENCE, QUEUEING, allowance},
    pipe,
};

/// The fastest of the usual levels, because most NARs are compressed anew each time.
pub(crate) const ZSTD_LEVEL: i32 = 1;

pub(crate) struct Exchange {
    peer: PeerId,
    stream: Stream,
    network: Network,
    /// The most bytes in a message from the peer.
    largest: usize,
    patience: Patience,
    /// Whether it is for more than a card or tips, so that the peer is not idle.
    is_work: bool,
    /// The slots of which it holds one, if it does.
    slots: Option<&'static Semaphore>,
}

/// The peer said no, for this reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub String);

impl Network {
    pub(crate) fn exchange(&self, peer: PeerId, stream: Stream) -> Exchange {
        let patience = Patience::new(self.links.of(peer));
        Exchange {
            peer,
            stream,
            network: self.clone(),
            largest: MESSAGE_BYTES,
            patience,
            is_work: false,
            slots: None,
        }
    }

    /// Starts an exchange with a connected peer. Every peer may be asked at once, so only the few large
    /// answers get much room.
    pub(crate) async fn ask(&self, peer: PeerId, ask: &Ask) -> Result<Exchange> {
        let largest = match ask {
            Ask::Page { .. } | Ask::Closure(_) | Ask::Derivations(_) => MESSAGE_BYTES,
            Ask::Tips(tips) => tips_reply_bytes(tips.len()),
            _ => SHORT_REPLY_BYTES,
        };
        self.begin(peer, ask, largest, is_work(ask)).await
    }

    /// The same for tips with their optional fields.
    pub(crate) async fn ask_tips(&self, peer: PeerId, tips: Vec<DetailedTip>) -> Result<Exchange> {
        let largest = tips_reply_bytes(tips.len());
        self.begin(peer, &Detailed::Tips(tips), largest, false).await
    }

    /// The same for a page, which may then come packed.
    pub(crate) async fn ask_page(&self, peer: PeerId, ask: &PackedAsk) -> Result<Exchange> {
        self.begin(peer, ask, MESSAGE_BYTES, true).await
    }

    async fn begin(
        &self,
        peer: PeerId,
        ask: &impl Serialize,
        largest: usize,
        is_work: bool,
    ) -> Result<Exchange> {
        let opened = Patience::new(self.links.of(peer)).wait(self.open(peer, PROTOCOL)).await?;
        let mut exchange = self.exchange(peer, opened.ok().context("the peer is not connected")?);
        (exchange.largest, exchange.is_work) = (largest, is_work);
        let sent = exchange.send_counted(ask).await?;
        // The ask may still lie in buffers on its way.
        exchange.patience.renew(allowance(sent).min(QUEUEING));
        Ok(exchange)
    }
}

fn tips_reply_bytes(tips: usize) -> usize {
    SHORT_REPLY_BYTES + tips * TIP_BYTES
}

fn is_work(ask: &Ask) -> bool {
    !matches!(ask, Ask::Card | Ask::Tips(_))
}

impl Exchange {
    /// Notes what the peer has asked.
    pub(crate) fn answers(&mut self, ask: &Ask) {
        self.is_work = is_work(ask);
    }

    /// Notes that it holds one of these slots. While they are all taken, its peer must keep reading.
    pub(crate) fn holds(&mut self, slots: &'static Semaphore) {
        self.slots = Some(slots);
    }

    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        self.send_counted(message).await.map(drop)
    }

    async fn send_counted(&mut self, message: &impl Serialize) -> Result<u64> {
        let body = encode(message);
        // The length shares a packet with the start of the body, and a page is not copied for it.
        let (start, rest) = body.split_at(body.len().min(4096));
        self.write(&[&u32::try_from(body.len())?.to_be_bytes()[..], start].concat()).await?;
        self.write(rest).await?;
        taken(self.slots, self.stream.flush()).await?;
        Ok(body.len() as u64)
    }

    /// Ends our side. Dropping an exchange instead may lose what the peer has yet to read.
    pub(crate) async fn close(mut self) {
        drop(patiently(QUEUEING, self.stream.close()).await);
    }

    /// Waits until the peer drops the exchange. One that only closes its own side is still listening.
    pub(crate) async fn ended(&mut self) {
        if matches!(self.stream.read(&mut [0]).await, Ok(0)) {
            std::future::pending().await
        }
    }

    /// The next reply. A refusal is an error of type [`Refusal`].
    pub(crate) async fn reply(&mut self) -> Result<Reply> {
        let message = self.message().await?;
        self.read_reply(&message)
    }

    /// The same for one that may take this long to begin.
    pub(crate) async fn reply_within(&mut self, wait: Duration) -> Result<Reply> {
        self.patience.renew(wait);
        self.reply().await
    }

    /// The bytes of the next message.
    pub(crate) async fn message(&mut self) -> Result<Vec<u8>> {
        let length = self.length().await?;
        self.body(length).await
    }

    /// The reply in a message. A refusal is an error of type [`Refusal`].
    pub(crate) fn read_reply(&self, message: &[u8]) -> Result<Reply> {
        match self.decode(message)?.context("the peer sent a reply of a later release")? {
            Reply::Refused(reason) => Err(Refusal(text::one_line(&reason)).into()),
            reply => Ok(reply),
        }
    }

    /// The same for a reply that may be packed. It can take milliseconds.
    pub(crate) fn unpack_reply(&self, message: Vec<u8>) -> Result<Reply> {
        let reply = self.read_reply(&message)?;
        drop(message);
        let Reply::Packed(packed) = reply else { return Ok(reply) };
        self.read_reply(&unpack_page(&packed, self.largest).map_err(|error| self.blame(error))?)
    }

    /// The length of the next message.
    pub(crate) async fn length(&mut self) -> Result<usize> {
        let mut length = [0; 4];
        self.read_exact(&mut length).await.context("the peer did not answer")?;
        match u32::from_be_bytes(length) as usize {
            length if length <= self.largest => Ok(length),
            _ => Err(self.blame(format!("a message is over the limit of {} bytes", self.largest))),
        }
    }

    /// The message of that length.
    pub(crate) async fn body(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut body = vec![0; length];
        // A peer that dies also cuts a message short, so that earns no strike.
        self.read_exact(&mut body).await.context("a message is cut short")?;
        Ok(body)
    }

    /// Gives the peer its time anew, after this node has kept it waiting.
    pub(crate) fn resume(&mut self) {
        self.patience.renew(PATIENCE);
    }

    /// What a message says, or `None` if it is of a kind that this release does not have.
    pub(crate) fn decode<T: DeserializeOwned>(&self, message: &[u8]) -> Result<Option<T>> {
        match decode(message) {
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
        Ok(patiently(QUEUEING + allowance(size), all).await?)
    }

    /// Replies with bytes that are compressed already.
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
        let exchange = &mut self;
        let pump = async move {
            // zstd adds under 1% to data that does not compress.
            let mut left = limit.saturating_add(limit / 64 + 4096);
            let mut buffer = vec![0; pipe::CHUNK];
            loop {
                let chunk = match exchange.read(&mut buffer).await {
                    Ok(0) => return,
                    Ok(count) if count as u64 > left => Err(too_long()),
                    Ok(count) => {
                        left -= count as u64;
                        Ok(bytes::Bytes::copy_from_slice(&buffer[..count]))
                    }
                    Err(error) => Err(error),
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

    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.patience.wait(self.stream.read(buffer)).await?;
        let count = read.map_err(|error| io::Error::new(ErrorKind::ConnectionAborted, error))?;
        self.patience.received(count);
        self.note_work();
        Ok(count)
    }

    async fn read_exact(&mut self, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read(buffer).await? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => buffer = &mut buffer[count..],
            }
        }
        Ok(())
    }

    async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let limit = QUEUEING + allowance(bytes.len() as u64);
        let all = async {
            while !bytes.is_empty() {
                match taken(self.slots, self.stream.write(bytes)).await? {
                    0 => return Err(ErrorKind::WriteZero.into()),
                    count => bytes = &bytes[count..],
                }
                self.note_work();
            }
            Ok(())
        };
        patiently(limit, all).await
    }

    fn note_work(&self) {
        if self.is_work {
            self.patience.link.note_work();
        }
    }
}

/// Compresses what `write` writes, for a peer.
fn pack(sink: &mut dyn Write, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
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

/// Waits for the peer to take more bytes. A writer learns of that only once in 128 KiB, which on a slow
/// link is minutes. So it is cut off after 30 s only if its slot is needed.
async fn taken<T>(slots: Option<&Semaphore>, write: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let (start, mut write, mut wait) = (Instant::now(), pin!(write), PATIENCE);
    loop {
        if let Ok(result) = timeout(wait, &mut write).await {
            return result;
        }
        if start.elapsed() >= QUEUEING || slots.is_some_and(|slots| slots.available_permits() == 0) {
            return Err(ErrorKind::TimedOut.into());
        }
        wait = Duration::from_secs(1);
    }
}

async fn patiently<T>(wait: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(wait, work).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
}
