//! What a signer can state in its log.
//!
//! An entry is a kind byte, a version byte and a DAG-CBOR body. Logs hold the original bytes, so
//! an entry that this release cannot read is still stored and relayed. It counts for nothing.

mod attestation;
mod evaluation;

use serde::{Deserialize, Serialize};

pub use self::{
    attestation::{Attestation, Floating, Output, Source},
    evaluation::Evaluation,
};
use crate::{DecodeError, KeyId, PublicKey, Signed, Statement, codec, limits, nix::StorePath};
pub use crate::{
    flake::outcome::{Outcome, Package},
    nix::cas::contents::{Contents, Mapping},
};

const VERSION: u8 = 1;

/// A readable log entry.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Entry {
    /// "I ran this build."
    Attestation(Attestation),
    /// "I ran this build and it failed."
    Failure(Failure),
    /// "Do not count that entry of mine."
    Retraction(Retraction),
    /// "Stop trusting this key."
    Revocation(Revocation),
    /// "I evaluated this attribute of this flake."
    Evaluation(Evaluation),
}

impl Entry {
    /// The bytes for a log. Fails for an entry that other nodes would not count.
    pub fn to_bytes(&self) -> Result<Vec<u8>, DecodeError> {
        let (kind, body) = match self {
            Self::Attestation(body) => (1, codec::encode(body)),
            Self::Failure(body) => (2, codec::encode(body)),
            Self::Retraction(body) => (3, codec::encode(body)),
            Self::Revocation(body) => (4, codec::encode(body)),
            Self::Evaluation(body) => (5, codec::encode(body)),
        };
        let bytes = [&[kind, VERSION][..], &body].concat();
        Self::parse(&bytes).map(|_| bytes)
    }

    /// Whether these bytes could be a revocation. It costs nothing, unlike parsing.
    pub fn may_revoke(bytes: &[u8]) -> bool {
        bytes.first() == Some(&4)
    }

    /// Reads an entry. An error means that it counts for nothing, not that its log is invalid.
    pub fn parse(bytes: &[u8]) -> Result<Self, DecodeError> {
        if bytes.len() > limits::ENTRY_BYTES {
            return Err(DecodeError(format!("the entry is over the limit of {} bytes", limits::ENTRY_BYTES)));
        }
        let entry = match bytes {
            [1, VERSION, body @ ..] => Self::Attestation(codec::decode(body)?),
            [2, VERSION, body @ ..] => Self::Failure(codec::decode(body)?),
            [3, VERSION, body @ ..] => Self::Retraction(codec::decode(body)?),
            [4, VERSION, body @ ..] => Self::Revocation(codec::decode(body)?),
            [5, VERSION, body @ ..] => Self::Evaluation(codec::decode(body)?),
            _ => return Err(DecodeError::new("the entry is of an unknown kind or version")),
        };
        match &entry {
            Self::Attestation(attestation) => attestation.check()?,
            Self::Failure(failure) => {
                failure.build.check()?;
                if failure.reason.len().max(failure.log_tail.len()) > limits::LOG_TAIL_BYTES {
                    return Err(DecodeError::new("a failure's text is too long"));
                }
            }
            Self::Evaluation(evaluation) => evaluation.check()?,
            Self::Retraction(_) | Self::Revocation(_) => {}
        }
        Ok(entry)
    }
}

/// Which build ran, where and when. Only `drv` bears on a verdict.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Build {
    /// The derivation.
    pub drv: StorePath,
    /// The platform that it was built for.
    pub system: String,
    /// What `nix --version` said.
    pub nix: String,
    /// Seconds since 1970, by the signer's own word.
    pub time: u64,
}

impl Build {
    fn check(&self) -> Result<(), DecodeError> {
        if !self.drv.is_derivation() {
            return Err(DecodeError(format!("{} is not a derivation", self.drv)));
        }
        if self.system.len().max(self.nix.len()) > limits::NAME_BYTES {
            return Err(DecodeError::new("the system or Nix version is too long"));
        }
        Ok(())
    }
}

/// A build that ran and gave no outputs. It is information, never a vote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    /// The build.
    pub build: Build,
    /// Nix's error.
    pub reason: String,
    /// The end of the build's log.
    pub log_tail: String,
}

/// Takes back one earlier entry of the same log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retraction {
    /// The position of that entry, from 0.
    pub position: u64,
    /// Why, for people.
    pub reason: String,
}

/// Ends a key's life. Entries after it can only take more trust away.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// How many of the log's first entries still stand.
    pub keep: u64,
    /// Why, for people.
    pub reason: String,
    /// The key that takes over, which counts only if this entry is itself among those kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<Signed<Succession>>,
}

/// A new key's consent to take over from an old one, so that no one can claim another's key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Succession {
    /// The old key.
    pub from: KeyId,
    /// The new key, which signs this.
    pub to: PublicKey,
}

impl Statement for Succession {
    const DOMAIN: &'static str = "attest succession";
}
