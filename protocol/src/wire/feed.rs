//! The messages of a feed: one long stream on which a peer tells a subscriber what changes in its logs.
//!
//! The subscriber sends [`Wish`]es, and the peer sends [`Notice`]s. Each side skips a kind that it does not know.

use serde::{Deserialize, Serialize};

use super::DetailedTip;
use crate::{KeyId, codec::bounded, limits, log::Page};

/// The libp2p protocol of feeds.
pub const FEED_PROTOCOL: &str = "/attest/feed/1";
/// The most bytes in a wish or a notice, packed or not. Every followed key fits, and so does a gossiped page.
pub const FEED_BYTES: usize = limits::GOSSIP_BYTES + (16 << 10);
/// The most tips in one [`Notice::Tips`].
pub const TIPS_PER_NOTICE: usize = 128;

/// What a subscriber wants to hear.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Wish {
    /// Tell me your tips of exactly these logs, and from then on those that change.
    Follow(#[serde(deserialize_with = "bounded::<_, _, { limits::SIGNERS }>")] Vec<KeyId>),
    /// Send me this log's new entries as you get them.
    Push {
        /// Whose log.
        signer: KeyId,
        /// How many entries the subscriber holds.
        size: u64,
    },
    /// Send me your tip of this log as soon as you hold more than I do, once.
    Alert {
        /// Whose log.
        signer: KeyId,
        /// How many entries the subscriber holds.
        size: u64,
    },
    /// Another peer pushes this log, so your tips of it can wait.
    Rest(KeyId),
}

/// What a subscriber hears.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Notice {
    /// The tips that have changed.
    Tips(#[serde(deserialize_with = "bounded::<_, _, TIPS_PER_NOTICE>")] Vec<DetailedTip>),
    /// New entries of a pushed log, or only its new head if they are too many.
    Page(Page),
    /// The peer no longer follows this log.
    Gone(KeyId),
    /// The peer has a new card.
    Card,
}
