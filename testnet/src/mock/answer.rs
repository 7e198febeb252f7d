//! The bytes of direct exchanges, and what a mock sends when it is asked.

use std::io;

use attest_protocol::{decode, encode, wire::Reply};
use futures::AsyncReadExt;
use libp2p::Stream;
use serde::de::DeserializeOwned;

use crate::Must;

/// What a mock does with an ask.
#[derive(Debug, Clone)]
pub enum Answer {
    /// Sends these bytes and closes the stream.
    Bytes(Vec<u8>),
    /// Sends these bytes and leaves the stream open.
    Stall(Vec<u8>),
    /// Sends the first bytes, and then the second again each second.
    Trickle(Vec<u8>, Vec<u8>),
}

impl Answer {
    /// Well-formed replies.
    pub fn replies(replies: &[Reply]) -> Self {
        Self::Bytes(replies.iter().flat_map(|reply| frame(&encode(reply))).collect())
    }

    /// A NAR, or any bytes in its place, framed and compressed as the protocol wants.
    pub fn nar(bytes: &[u8]) -> Self {
        Self::compressed(&zstd::encode_all(bytes, 1).must("compress"))
    }

    /// The same for bytes that are already zstd.
    pub fn compressed(zstd: &[u8]) -> Self {
        Self::Bytes([&frame(&encode(&Reply::Bytes)), zstd].concat())
    }

    /// The first half of this answer, and then silence.
    #[must_use]
    pub fn stalling_halfway(self) -> Self {
        Self::Stall(self.start()[..self.start().len() / 2].to_vec())
    }

    pub(super) fn start(&self) -> &[u8] {
        let (Self::Bytes(bytes) | Self::Stall(bytes) | Self::Trickle(bytes, _)) = self;
        bytes
    }
}

/// A message with its length before it.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// The next message of a stream.
pub(super) async fn read<T: DeserializeOwned>(stream: &mut Stream) -> io::Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let mut message = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut message).await?;
    decode(&message).map_err(io::Error::other)
}

/// The whole replies at the start of `bytes`, up to and with a [`Reply::Bytes`].
pub(super) fn replies(mut bytes: &[u8]) -> Vec<Reply> {
    let mut replies = Vec::new();
    while let Some((length, rest)) = bytes.split_first_chunk()
        && let Some((message, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
        && !matches!(replies.last(), Some(Reply::Bytes))
    {
        replies.push(decode(message).must("read a node's reply"));
        bytes = rest;
    }
    replies
}
