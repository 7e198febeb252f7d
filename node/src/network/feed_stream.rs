//! The two ends of a feed's stream. Wishes travel plain, and each notice is compressed against those before it.
//!
//! A feed is silent while nothing changes, so no wait here has an end. `liveness` closes a dead peer's connection.

use std::io;

use anyhow::Result;
use attest_protocol::{
    decode, encode,
    wire::{self, FEED_BYTES, FEED_PROTOCOL, Notice, Wish},
};
use futures::{
    AsyncReadExt, AsyncWriteExt, StreamExt,
    io::{ReadHalf, WriteHalf},
    stream::{self, BoxStream},
};
use libp2p::{PeerId, Stream};
use serde::de::DeserializeOwned;

use super::{Command, Network, packing::History, streams::Unopened};

/// What the other end sends, until the stream fails or that is invalid. Waiting for it may be cancelled.
pub(crate) type Received<T> = BoxStream<'static, T>;

pub(crate) struct WishSender(WriteHalf<Stream>);

pub(crate) struct NoticeSender(WriteHalf<Stream>, History);

impl Network {
    /// Subscribes to a peer's feed. If it has none, this node gossips for as long as that peer is connected.
    pub(crate) async fn subscribe(&self, peer: PeerId) -> Result<(WishSender, Received<Notice>), Unopened> {
        let opened = self.open(peer, FEED_PROTOCOL).await;
        if matches!(opened, Err(Unopened::Unsupported)) {
            self.send(Command::GossipWith(peer)).await;
        }
        let (reader, writer) = opened?.split();
        let mut history = History::default();
        let notices = self.receive(peer, reader, move |packed| {
            let message = history.unpack(packed, FEED_BYTES)?;
            let notice = read(&message)?;
            history.add(&message, matches!(notice, Some(Notice::Page(_))));
            Ok(notice)
        });
        Ok((WishSender(writer), notices))
    }

    /// Takes a stream on which a peer subscribes.
    pub(crate) fn feed(&self, peer: PeerId, stream: Stream) -> (NoticeSender, Received<Wish>) {
        let (reader, writer) = stream.split();
        (NoticeSender(writer, History::default()), self.receive(peer, reader, read))
    }

    fn receive<T: Send + 'static>(
        &self,
        peer: PeerId,
        reader: ReadHalf<Stream>,
        open: impl FnMut(&[u8]) -> Result<Option<T>> + Send + 'static,
    ) -> Received<T> {
        let state = (reader, open, self.clone());
        let next = move |(mut reader, mut open, network): (_, _, Self)| async move {
            let message =
                next(&mut reader, &mut open).await?.map_err(|error| network.blame(peer, error)).ok()?;
            Some((message, (reader, open, network)))
        };
        stream::unfold(state, next).boxed()
    }
}

impl WishSender {
    pub(crate) async fn send(&mut self, wishes: &[Wish]) -> io::Result<()> {
        let frames = Vec::from_iter(wishes.iter().flat_map(|wish| frame(&encode(wish))));
        self.0.write_all(&frames).await?;
        self.0.flush().await
    }
}

impl NoticeSender {
    pub(crate) async fn send(&mut self, notice: &Notice) -> io::Result<()> {
        let (Self(writer, history), message) = (self, encode(notice));
        let packed = history.pack(&message)?;
        history.add(&message, matches!(notice, Notice::Page(_)));
        writer.write_all(&frame(&packed)).await?;
        writer.flush().await
    }
}

fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// The next message of a kind that this release has. An error is the peer's fault, and `None` is not.
async fn next<T>(
    reader: &mut ReadHalf<Stream>,
    open: &mut impl FnMut(&[u8]) -> Result<Option<T>>,
) -> Option<Result<T>> {
    loop {
        let (mut length, mut message) = ([0; 4], Vec::new());
        reader.read_exact(&mut length).await.ok()?;
        let length = u32::from_be_bytes(length) as usize;
        if length > FEED_BYTES {
            return Some(Err(anyhow::anyhow!("a message of a feed is over the limit of {FEED_BYTES} bytes")));
        }
        reader.take(length as u64).read_to_end(&mut message).await.ok().filter(|count| *count == length)?;
        if let Some(known) = open(&message).transpose() {
            return Some(known);
        }
        // A peer that sends without a pause must not keep the thread.
        tokio::task::yield_now().await;
    }
}

fn read<T: DeserializeOwned>(message: &[u8]) -> Result<Option<T>> {
    match decode(message) {
        Err(error) if wire::is_unknown_kind(&error) => Ok(None),
        other => Ok(Some(other?)),
    }
}
