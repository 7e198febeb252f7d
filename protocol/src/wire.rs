//! What peers say to each other.
//!
//! A direct exchange is one stream: an [`Ask`], then one or more [`Reply`]s, each a 4-byte
//! big-endian length and that much DAG-CBOR. Gossip carries [`News`], and a feed carries [`Wish`]es and [`Notice`]s.

mod detailed;
mod feed;

use serde::{Deserialize, Serialize};

pub use self::{
    detailed::{Detailed, DetailedTip, PackedAsk, Vouched},
    feed::{FEED_BYTES, FEED_PROTOCOL, Notice, TIPS_PER_NOTICE, Wish},
};
use crate::{
    KeyId, Signed,
    codec::bounded,
    limits,
    log::{Fork, Hash, Page},
    nix::{NarHash, PathInfo, StorePath},
    request::{Card, Request, Update},
    sync::Tip,
};

/// The libp2p protocol of direct exchanges.
pub const PROTOCOL: &str = "/attest/1";
/// The gossip topic for [`News::Call`].
pub const CALLS_TOPIC: &str = "attest/1/calls";
/// The most paths in one [`Reply::Paths`].
pub const PATHS_PER_REPLY: usize = 1024;

/// The gossip topic of one signer's log.
pub fn log_topic(signer: KeyId) -> String {
    format!("attest/1/log/{}", hex::encode(signer.0))
}

/// Whether bytes that did not decode are well-formed and of a kind that this release does not
/// have. Their sender may be newer than we are, and is not to blame.
pub fn is_unknown_kind(error: &crate::DecodeError) -> bool {
    error.0.starts_with("unknown variant")
}

/// The first message of a direct exchange.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ask {
    /// Who are you? Answered by [`Reply::Card`].
    Card,
    /// These are the logs that I follow. Answered by [`Reply::Tips`] for those that both follow.
    Tips(#[serde(deserialize_with = "bounded::<_, _, { limits::SIGNERS }>")] Vec<Tip>),
    /// Answered by [`Reply::Page`], or by [`Reply::Fork`] if the signer is convicted.
    Page {
        /// Whose log.
        signer: KeyId,
        /// The first position wanted.
        start: u64,
    },
    /// Answered by [`Reply::Bytes`] with the NAR.
    Nar {
        /// The store path.
        path: StorePath,
        /// Which of its versions.
        nar_hash: NarHash,
    },
    /// Please build this. Answered by [`Reply::Done`] once it is safely queued.
    Offer(Signed<Request>),
    /// Answered by a [`Reply::Update`] for all my requests, and then one for each change.
    Watch,
    /// What does the request with this id need? Answered by [`Reply::Paths`] until [`Reply::Done`].
    Closure(Hash),
    /// Answered by [`Reply::Bytes`] with the log of the peer's last build of this derivation.
    BuildLog(StorePath),
    /// What do those of these derivations that you evaluated need? Answered like [`Ask::Closure`].
    Derivations(
        #[serde(deserialize_with = "bounded::<_, _, { limits::REQUEST_DERIVATIONS }>")] Vec<StorePath>,
    ),
    /// Do you hold this fixed output, which a request of yours needs? Answered like [`Ask::Closure`],
    /// with that path or with none.
    FixedOutput {
        /// The id of the request.
        request: Hash,
        /// The derivation that would download it.
        drv: StorePath,
        /// Its output.
        path: StorePath,
    },
    /// Drop these requests of mine. Answered by [`Reply::Done`].
    Cancel(#[serde(deserialize_with = "bounded::<_, _, { limits::CANCELLATIONS }>")] Vec<Hash>),
    /// What have the builds for this request of mine printed? Answered by [`Reply::Lines`].
    Lines {
        /// The id of the request.
        request: Hash,
        /// The number of the first line wanted.
        start: u64,
    },
    /// Let my key submit builds, in return for this one-time code of yours. Answered by [`Reply::Done`].
    Pair(#[serde(with = "serde_bytes")] [u8; 16]),
}

/// An answer in a direct exchange.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "described at the ask that each answers")]
pub enum Reply {
    Card(Signed<Card>),
    Tips(#[serde(deserialize_with = "bounded::<_, _, { limits::SIGNERS }>")] Vec<Tip>),
    Page(Page),
    Fork(Fork),
    /// The rest of the stream is zstd.
    Bytes,
    Update(Update),
    Paths(#[serde(deserialize_with = "bounded::<_, _, PATHS_PER_REPLY>")] Vec<PathInfo>),
    Done,
    Lines {
        /// The number of the first of them. It is past the one that was asked for if some were dropped.
        start: u64,
        #[serde(deserialize_with = "bounded::<_, _, { limits::LOG_LINES }>")]
        lines: Vec<String>,
        /// Whether no more will follow.
        ended: bool,
    },
    /// No, with a reason for people. Any ask may get this.
    Refused(String),
    /// Another reply, as one frame of zstd. Only a [`PackedAsk`] gets this.
    Packed(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// A gossip message.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum News {
    /// New entries, or only the new head if they are too large.
    Page(Page),
    /// A conviction.
    Fork(Fork),
    /// "I have open requests": builders that allow this key should connect.
    Call(Signed<Card>),
}
