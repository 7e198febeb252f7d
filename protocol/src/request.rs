//! Asking for builds, and hearing how they go.

use serde::{Deserialize, Serialize};

use crate::{
    DecodeError, PublicKey, Signed, Statement,
    codec::{self, bounded},
    flake::{Question, Reference},
    limits,
    log::Hash,
    nix::{Digest, PathError, StorePath},
};

/// A request to run code, so it is signed and it expires.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// What to build and attest, and the [`Job::ticket`] of each of `flakes`.
    #[serde(deserialize_with = "bounded::<_, _, { limits::REQUEST_DERIVATIONS }>")]
    pub derivations: Vec<StorePath>,
    /// The libp2p peer that has their closure. Only that peer may offer this request.
    #[serde(with = "serde_bytes")]
    pub peer: Vec<u8>,
    /// Seconds since 1970 after which no build may start.
    pub expires: u64,
    /// Tells this request from an earlier one for the same derivations.
    pub nonce: u64,
    /// What to evaluate, and then build.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(deserialize_with = "bounded::<_, _, { limits::QUESTIONS }>")]
    pub flakes: Vec<Job>,
}

/// A flake attribute that a builder is to fetch, evaluate and build by itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// Where to get the flake, as a reference that Nix reads.
    pub url: String,
    /// What to evaluate. What `url` gives must fit its pin.
    pub question: Question,
    /// Whether to attest every build dependency too.
    pub closure: bool,
}

impl Job {
    /// What stands for it among a request's derivations and in updates. No such file exists.
    pub fn ticket(&self) -> Result<StorePath, PathError> {
        let hash = blake3::hash(&codec::encode(self));
        let plain = |c: char| if c.is_ascii_alphanumeric() || "-_.".contains(c) { c } else { '_' };
        let name: String =
            self.question.selector.to_string().replace('*', "all").chars().map(plain).take(100).collect();
        StorePath::new(
            Digest(std::array::from_fn(|index| hash.as_bytes()[index])),
            &format!("flake-{name}.drv"),
        )
    }

    fn check(&self, derivations: &[StorePath]) -> Result<(), DecodeError> {
        self.question.check()?;
        let reference = Reference::new(&self.url);
        if self.url.len() > limits::FLAKE_TEXT_BYTES || reference.is_ambiguous() || reference.pin()?.is_none()
        {
            return Err(DecodeError::new(
                "a flake's reference is too long, repeats a setting or is not pinned",
            ));
        }
        let listed = self.ticket().is_ok_and(|ticket| derivations.contains(&ticket));
        listed.then_some(()).ok_or(DecodeError::new("a flake's ticket is not among the derivations"))
    }
}

impl Statement for Request {
    const DOMAIN: &'static str = "attest request";
}

impl Request {
    /// A request for derivations that `peer` holds.
    pub fn new(derivations: Vec<StorePath>, peer: Vec<u8>, expires: u64, nonce: u64) -> Self {
        Self { derivations, peer, expires, nonce, flakes: Vec::new() }
    }

    /// The job that a ticket stands for.
    pub fn job(&self, ticket: &StorePath) -> Option<&Job> {
        let jobs = if ticket.name().starts_with("flake-") { &self.flakes[..] } else { &[] };
        jobs.iter().find(|job| job.ticket().is_ok_and(|own| own == *ticket))
    }

    /// The derivations that are no tickets.
    pub fn plain(&self) -> Vec<StorePath> {
        self.derivations.iter().filter(|drv| self.job(drv).is_none()).cloned().collect()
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
        self.flakes.iter().try_for_each(|job| job.check(&self.derivations))?;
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
    const BYTES: usize = limits::CARD_BYTES;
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
    /// Its flake is being fetched and evaluated.
    Evaluating,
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
    /// A flake's job has ended, well or not. For a derivation, its fixed output is at the builder and
    /// matches its hash, so it was not built and needs no vote.
    Ended {
        /// The size of the builder's log, which then held all that came of the job.
        log_size: u64,
        /// What went wrong, if anything did.
        problem: Option<String>,
        /// The end of the log of a build that failed.
        log_tail: String,
    },
    /// The builder will not or cannot try, for this reason.
    Refused(String),
}

impl Stage {
    /// Whether nothing more will happen.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Attested | Self::Failed { .. } | Self::Ended { .. } | Self::Refused(_))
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
            Self::Ended { log_size, problem, log_tail } => Self::Ended {
                log_size,
                problem: problem.as_deref().map(one_line),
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
