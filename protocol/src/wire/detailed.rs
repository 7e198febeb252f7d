//! The messages of catching up, with their optional fields.
//!
//! These are the same messages as `Ask::Tips`, `Reply::Tips` and `Ask::Page`, whose Rust types are
//! released and cannot gain fields. Each form reads the bytes of the other.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::{
    DecodeError, KeyId, Signed,
    codec::bounded,
    limits,
    log::{Checkpoint, Hash, Timestamp},
    sync::Tip,
};

/// An ask or a reply.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Detailed {
    /// The tips of an ask, or of its reply.
    Tips(#[serde(deserialize_with = "bounded::<_, _, { limits::SIGNERS }>")] Vec<DetailedTip>),
    /// An ask for a page.
    Page {
        /// Whose log.
        signer: KeyId,
        /// The first position wanted.
        start: u64,
        /// The most bytes of entries wanted. A page has one entry all the same.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        bytes: Option<u64>,
    },
}

/// An ask that may be answered with `Reply::Packed`. A peer that does not know the field reads it as [`Detailed`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "described at `Detailed`")]
pub enum PackedAsk {
    Page { signer: KeyId, start: u64, bytes: u64, zstd: bool },
}

/// A [`Tip`]. In an ask it says what else the asker knows, and in a reply it carries what is newer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DetailedTip {
    signer: KeyId,
    size: u64,
    root: Option<Hash>,
    convicted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    from: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    known: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    time: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    checkpoint: Option<Checkpoint>,
    /// Left closed, so that reading a message checks no signature that nobody asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timestamp: Option<ByteBuf>,
}

/// What a signer has said of its log. Both signatures have been checked.
#[derive(Debug, Clone, Default)]
pub struct Vouched {
    /// Its largest checkpoint.
    pub checkpoint: Option<Checkpoint>,
    /// Its latest time.
    pub timestamp: Option<Signed<Timestamp>>,
}

impl DetailedTip {
    /// The most bytes that a checkpoint and a timestamp add to a tip.
    pub const VOUCHED_BYTES: usize = 448;

    /// For an ask: the log is known to have `known` entries, and was whole at `time`, or 0.
    pub fn asking(tip: Tip, known: u64, time: u64) -> Self {
        Self { known: Some(known), time: Some(time), ..tip.into() }
    }

    /// The reply to this tip of an ask, with whatever of `ours` the asker lacks. `now` is in seconds since 1970.
    pub fn answer(&self, tip: Tip, ours: Vouched, now: u64) -> Self {
        let is_larger = |it: &Checkpoint| self.known.is_some_and(|known| it.size() > known);
        let is_later = |it: &Signed<Timestamp>| self.time.is_some_and(|time| it.time(now) > Some(time));
        Self {
            checkpoint: ours.checkpoint.filter(is_larger),
            timestamp: ours.timestamp.filter(is_later).map(|it| it.bytes().to_vec().into()),
            ..tip.into()
        }
    }

    /// The same tip, of a holder that has pruned entries before this position.
    pub fn with_whole_from(self, position: u64) -> Self {
        Self { from: (position > 0).then_some(position), ..self }
    }

    /// The position from which its sender can serve the log.
    pub fn whole_from(&self) -> u64 {
        self.from.unwrap_or(0)
    }

    /// The claim alone.
    pub fn tip(&self) -> Tip {
        Tip { signer: self.signer, size: self.size, root: self.root, convicted: self.convicted }
    }

    /// The most entries that its sender knows the log to have, or 0 if it does not say.
    pub fn known(&self) -> u64 {
        self.known.unwrap_or(0)
    }

    /// The time of its sender's timestamp, or 0.
    pub fn time(&self) -> u64 {
        self.time.unwrap_or(0)
    }

    /// The same tip, carrying this timestamp.
    pub fn with_timestamp(self, timestamp: Option<Signed<Timestamp>>) -> Self {
        Self { timestamp: timestamp.map(|it| it.bytes().to_vec().into()), ..self }
    }

    /// The same tip, carrying nothing.
    pub fn bare(self) -> Self {
        Self { checkpoint: None, timestamp: None, ..self }
    }

    /// Whether two tips differ at most in their time.
    pub fn is_same_but_for_time(&self, other: &Self) -> bool {
        *self == Self { time: self.time, ..other.clone() }
    }

    /// Whether it carries a checkpoint or a timestamp.
    pub fn is_vouched(&self) -> bool {
        self.checkpoint.is_some() || self.timestamp.is_some()
    }

    /// Checks what it carries. Whoever sent a tip that fails is to blame.
    pub fn verify(&self) -> Result<Vouched, DecodeError> {
        let timestamp = self.timestamp.as_ref().map(|bytes| Signed::<Timestamp>::open(bytes)).transpose()?;
        let is_signers = self.checkpoint.iter().all(|it| it.signer() == self.signer && it.is_signed())
            && timestamp.iter().all(|it| it.signer() == self.signer);
        let vouched = Vouched { checkpoint: self.checkpoint.clone(), timestamp };
        is_signers
            .then_some(vouched)
            .ok_or_else(|| DecodeError::new("a tip carries what its signer did not sign"))
    }
}

impl From<Tip> for DetailedTip {
    fn from(Tip { signer, size, root, convicted }: Tip) -> Self {
        Self {
            signer,
            size,
            root,
            convicted,
            from: None,
            known: None,
            time: None,
            checkpoint: None,
            timestamp: None,
        }
    }
}
