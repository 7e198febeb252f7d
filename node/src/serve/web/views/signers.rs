//! The followed keys, and how often they agree.

use attest_protocol::{PublicKey, sync::Doubt, trust};
use serde::Serialize;

use super::Page;
use crate::serve::web::{Refusal, Web, params::Params, survey::Counter};

/// The others that each signer is compared with: the first by name.
const COMPARED: usize = 64;

#[derive(Serialize)]
pub(in crate::serve::web) struct Signer {
    pub key: PublicKey,
    pub operator: Option<String>,
    pub standing: Standing,
    pub entries: u64,
    pub votes: u64,
    pub time: u64,
    /// When it last signed the time with a checkpoint that is held, or 0.
    pub signed_time: u64,
    pub set_aside: Option<Doubt>,
    /// With each signer that has built some of the same outputs.
    pub agreement: Vec<Agreement>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Agreement {
    pub key: PublicKey,
    pub same: u64,
    pub different: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::serve::web) enum Standing {
    Voting,
    Following,
    Limited,
    Revoked,
    Convicted,
}

impl Standing {
    pub(in crate::serve::web) const ALL: [Self; 5] =
        [Self::Voting, Self::Following, Self::Limited, Self::Revoked, Self::Convicted];

    pub(in crate::serve::web) fn of(signer: &trust::Signer) -> Self {
        match signer {
            trust::Signer { convicted: true, .. } => Self::Convicted,
            trust::Signer { keep: Some(_), .. } => Self::Revoked,
            trust::Signer { until: Some(_), .. } => Self::Limited,
            trust::Signer { operator: None, .. } => Self::Following,
            _ => Self::Voting,
        }
    }

    pub(in crate::serve::web) fn name(self) -> &'static str {
        match self {
            Self::Voting => "voting",
            Self::Following => "following",
            Self::Limited => "limited",
            Self::Revoked => "revoked",
            Self::Convicted => "convicted",
        }
    }
}

impl Web {
    /// The policy's keys by name, with this node's own if it has signed anything.
    pub(in crate::serve::web) fn signers(&self, params: &Params) -> Result<Page<Signer>, Refusal> {
        let listed =
            |signer: &trust::Signer| (signer.key.clone(), signer.operator.clone(), Standing::of(signer));
        let mut all: Vec<_> = self.parts.logs.read(|trust, _| trust.signers().map(listed).collect());
        let (own, db, state) = (self.parts.own.key().public(), self.parts.logs.db(), self.survey.state());
        if db.log(own.id()).size() > 0 && all.iter().all(|(key, ..)| key.id() != own.id()) {
            all.push((own, None, Standing::Following));
        }
        let place = |key: &PublicKey| (key.name().to_owned(), key.id());
        all.sort_by_cached_key(|(key, ..)| place(key));

        let after = params.after::<PublicKey>()?.map(|key| place(&key));
        let rest = all.iter().filter(|(key, ..)| Some(place(key)) > after);
        Page::cut(rest, params.limit(), |(key, ..)| key.to_string()).try_map(|(key, operator, standing)| {
            let (id, mut agreement) = (key.id(), Vec::new());
            for (other, ..) in all.iter().filter(|(other, ..)| other.id() != id).take(COMPARED) {
                let count =
                    |same| self.survey.count(Counter::Pair(id.min(other.id()), id.max(other.id()), same));
                let (same, different) = (count(true)?, count(false)?);
                agreement.extend((same + different > 0).then(|| Agreement {
                    key: other.clone(),
                    same,
                    different,
                }));
            }
            Ok(Signer {
                key: key.clone(),
                operator: operator.clone(),
                standing: *standing,
                entries: db.log(id).size(),
                votes: self.survey.count(Counter::Votes(id))?,
                time: state.cursor(id).time,
                signed_time: self.parts.logs.signed_time(id).unwrap_or(0),
                set_aside: self.parts.logs.read(|trust, _| trust.signer(id)?.set_aside),
                agreement,
            })
        })
    }
}
