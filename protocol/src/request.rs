//! Asking for builds, and hearing how they go.

use serde::{Deserialize, Serialize};

use crate::{DecodeError, PublicKey, Signed, Statement, codec::bounded, limits, log::Hash, nix::StorePath};

/// A request to run code, so it is signed and it expires.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// What to build and attest.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REQUEST_DERIVATIONS }>")]
    pub derivations: Vec<StorePath>,
    /// The libp2p peer that has their closure. Only that peer may offer this request.
    #[serde(with = "serde_bytes")]
    pub peer: Vec<u8>,
    /// Seconds since 1970 after which no build may start.
    pub expires: u64,
    /// Tells this request from an earlier one for the same derivations.
    pub nonce: u64,
}

impl Statement for Request {
    const DOMAIN: &'static str = "attest request";
}

impl Request {
    /// A request for derivations that `peer` holds.
    pub fn new(derivations: Vec<StorePath>, peer: Vec<u8>, expires: u64, nonce: u64) -> Self {
        Self { derivations, peer, expires, nonce }
    }

    /// Checks that a builder may act on it at time `now`.
    pub fn check(&self, now: u64) -> Result<(), DecodeError> {
        if self.expires <= now {
            return Err(DecodeError::new(
                "the request has expired; if it is new, check both machines' clocks",
            ));
        }
        if self.expires - now > limits::REQUEST_SECONDS {
            return Err(DecodeError::new("the request stays valid for over 30 days"));
        }
        match self.derivations.iter().find(|path| !path.is_derivation()) {
            Some(path) => Err(DecodeError(format!("{path} is not a derivation"))),
            None => Ok(()),
        }
    }
}

/// A signer's word on which peer it runs. Gossiped, it calls builders to come for its requests.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// The key that signs this, with its name.
    pub key: PublicKey,
    /// Its libp2p peer.
    #[serde(with = "serde_bytes")]
    pub peer: Vec<u8>,
    /// Multiaddrs to reach that peer.
    #[serde(deserialize_with = "bounded::<_, _, { Card::ADDRESSES }>")]
    pub addresses: Vec<String>,
    /// Whether it takes build requests.
    pub builder: bool,
    /// Seconds since 1970.
    pub time: u64,
}

impl Card {
    /// The most addresses on a card.
    pub const ADDRESSES: usize = 16;
}

impl Statement for Card {
    const DOMAIN: &'static str = "attest card";
}

impl Signed<Card> {
    /// Whether the card is signed by the key that it names.
    pub fn is_own(&self) -> bool {
        self.key.id() == self.signer()
    }
}

/// Where one derivation of a request stands at one builder.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stage {
    /// Its closure is on the way from the requester.
    Fetching,
    /// It waits for its turn.
    Queued,
    /// Nix is running.
    Building,
    /// It is built, and the builder may not sign yet, for this reason.
    Held(String),
    /// The builder's log has its attestation.
    Attested,
    /// The build, or one that it needs, ran and failed.
    Failed {
        /// Nix's error.
        reason: String,
        /// The end of the build's log.
        log_tail: String,
    },
    /// The builder will not or cannot try, for this reason.
    Refused(String),
}

impl Stage {
    /// Whether nothing more will happen.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Attested | Self::Failed { .. } | Self::Refused(_))
    }

    /// The same with its texts bounded and safe to print.
    #[must_use]
    pub fn printable(self) -> Self {
        use crate::text::{one_line, printable, tail};
        match self {
            Self::Held(reason) => Self::Held(one_line(&reason)),
            Self::Refused(reason) => Self::Refused(one_line(&reason)),
            Self::Failed { reason, log_tail } => Self::Failed {
                reason: one_line(&reason),
                log_tail: tail(&printable(&log_tail), limits::LOG_TAIL_BYTES).to_owned(),
            },
            other => other,
        }
    }
}

/// A builder's report to a requester.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// The id of the signed request.
    pub request: Hash,
    /// The derivation.
    pub drv: StorePath,
    /// Where it stands.
    pub stage: Stage,
}
