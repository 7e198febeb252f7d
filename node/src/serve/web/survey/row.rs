//! The survey's rows and their keys.
//!
//! | Key | Value |
//! |---|---|
//! | `m` | the walker's `State` |
//! | `o`, place | the rest of its [`Row`] |
//! | `l`, [`Filter`], place | |
//! | `n`, name in lower case | that name |
//! | `c`, [`Counter`] | the counter and its count |
//! | `e`, hash part, signer | the signer, and the position of its last description of the output |
//! | `f`, place | a derivation of which a failure is signed |
//! | `x`, hash of both | a flake and an attribute whose evaluations differ, counted or not |
//!
//! A place is a path's name in lower case, a NUL, its hash part, and its name again if that has capitals. So
//! lists sort by name, and a key gives its path.

use std::collections::BTreeMap;

use attest_protocol::{
    KeyId, ReadError,
    nix::{Digest, PathInfo, StorePath},
    trust::{Discount, Evidence, Status, Trust, Vote},
};
use serde::{Deserialize, Serialize};

use crate::{
    db::{Db, damaged},
    logs::Logs,
};

pub(super) const STATE: &[u8] = b"m";
pub(super) const ROWS: &[u8] = b"o";
pub(super) const CONTESTED: &[u8] = b"x";
pub(super) const FAILED: &[u8] = b"f";
pub(super) const NAMES: &[u8] = b"n";
pub(in crate::serve::web) const DAY: u64 = 24 * 3600;
/// Signers of one output that are compared in pairs, which costs their square.
const PAIRED: usize = 32;

/// What the lists and counts need of one output's plain verdict.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::serve::web) struct Row {
    pub out: StorePath,
    pub status: Status,
    /// How many operators stand behind each result.
    pub tallies: Vec<u64>,
    /// The time that its last vote claims.
    pub time: u64,
    /// The followed signers whose votes stand, counted or not, each with the number of its result,
    /// or none if it got several.
    signers: Vec<(KeyId, Option<u32>)>,
}

/// A row's status, tallies and time, and two numbers for each signer: its slot, and its result plus one.
pub(super) type Stored = (u8, Vec<u64>, u64, Vec<u32>);
const STATUSES: [Status; 4] = [Status::Accepted, Status::Disputed, Status::Pending, Status::Unknown];

/// A list of some of the outputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::serve::web) enum Filter {
    Accepted,
    Disputed,
    Pending,
    Unknown,
    /// Counted votes differ, whether or not one result won.
    Differing,
    /// Two operators or more voted, and all for the same bytes.
    Reproduced,
}

/// Something that outputs add one to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::serve::web) enum Counter {
    Outputs(Filter),
    /// By the day of the last vote, and whether the output was reproduced.
    Day(u64, bool),
    /// Outputs on which a signer's vote stands.
    Votes(KeyId),
    /// By two signers, the lesser first, and whether they agree.
    Pair(KeyId, KeyId, bool),
}

impl Row {
    pub(super) fn read(db: &Db, out: &StorePath) -> Result<Option<Self>, ReadError> {
        let Some((status, tallies, time, numbers)): Option<Stored> = db.derived().get(&place(ROWS, out))?
        else {
            return Ok(None);
        };
        let status = STATUSES.get(usize::from(status)).copied().unwrap_or(Status::Unknown);
        let signers =
            numbers.as_chunks().0.iter().map(|[slot, it]| Ok((db.signer_in(*slot)?, it.checked_sub(1))));
        Ok(Some(Self {
            out: out.clone(),
            status,
            tallies,
            time,
            signers: signers.collect::<Result<_, _>>()?,
        }))
    }

    pub(super) fn stored(&self, db: &Db) -> Stored {
        let status = STATUSES.iter().take_while(|status| **status != self.status).count() as u8;
        let signers =
            self.signers.iter().filter_map(|(key, it)| Some([db.slot(*key)?, it.map_or(0, |it| it + 1)]));
        (status, self.tallies.clone(), self.time, signers.flatten().collect())
    }

    /// There is none for an output whose votes are all gone.
    pub(super) fn judge(logs: &Logs, trust: &Trust, out: &StorePath) -> Result<Option<Self>, ReadError> {
        let db = logs.db();
        let verdict = trust.verdict(out, db)?;
        if verdict.tallies().is_empty() && verdict.uncounted().is_empty() {
            return Ok(None);
        }
        let counted = verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| vote);
        let mut standing: Vec<&Vote> = counted.collect();
        // Comparing a follow-only signer with the others shows whether it deserves a vote.
        for (why, vote) in verdict.uncounted() {
            if matches!(why, Discount::Untrusted | Discount::OutsideRule)
                && (trust.signer(vote.signer()).is_some() || logs.is_own(vote.signer()))
                && db.retraction(vote.signer(), vote.position())?.is_none()
            {
                standing.push(vote);
            }
        }
        let (mut results, mut signers) = (BTreeMap::new(), BTreeMap::new());
        for vote in &standing {
            let next = results.len() as u32;
            let PathInfo { nar_hash, nar_size, references, .. } = vote.contents().info();
            let result = Some(*results.entry((nar_hash, nar_size, references)).or_insert(next));
            let known = signers.entry(vote.signer()).or_insert(result);
            *known = result.filter(|_| *known == result);
        }
        let dated = |tally: &attest_protocol::trust::Tally| {
            tally.votes().iter().map(|(_, vote)| vote.attestation().build.time).max()
        };
        let any_time = || standing.iter().map(|vote| vote.attestation().build.time).max();
        Ok(Some(Self {
            out: out.clone(),
            status: verdict.status(),
            tallies: verdict.results().iter().map(|result| result.operators().len() as u64).collect(),
            time: verdict.tallies().iter().filter_map(dated).max().or_else(any_time).unwrap_or(0),
            signers: signers.into_iter().collect(),
        }))
    }

    pub(in crate::serve::web) fn filters(&self) -> impl Iterator<Item = Filter> + use<> {
        let compared = match self.tallies[..] {
            [_, _, ..] => Some(Filter::Differing),
            [operators] if operators > 1 => Some(Filter::Reproduced),
            _ => None,
        };
        [Filter::from(self.status)].into_iter().chain(compared)
    }

    pub(super) fn counters(&self) -> Vec<Counter> {
        let mut counters: Vec<_> = self.filters().map(Counter::Outputs).collect();
        let compared = self.filters().nth(1);
        counters.extend(compared.map(|filter| Counter::Day(self.time / DAY, filter == Filter::Reproduced)));
        counters.extend(self.signers.iter().map(|(signer, _)| Counter::Votes(*signer)));
        let paired = &self.signers[..self.signers.len().min(PAIRED)];
        for (index, (a, first)) in paired.iter().enumerate() {
            let with = |(b, second): &(KeyId, _)| Counter::Pair(*a, *b, first.is_some() && first == second);
            counters.extend(paired[index + 1..].iter().map(with));
        }
        counters
    }
}

impl Filter {
    pub(in crate::serve::web) const STATUSES: [Self; 4] =
        [Self::Accepted, Self::Disputed, Self::Pending, Self::Unknown];

    pub(in crate::serve::web) fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Disputed => "disputed",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
            Self::Differing => "differing",
            Self::Reproduced => "reproduced",
        }
    }

    pub(super) fn prefix(self) -> [u8; 2] {
        [b'l', self as u8]
    }
}

impl From<Status> for Filter {
    fn from(status: Status) -> Self {
        match status {
            Status::Accepted => Self::Accepted,
            Status::Disputed => Self::Disputed,
            Status::Pending => Self::Pending,
            Status::Unknown => Self::Unknown,
        }
    }
}

impl Counter {
    pub(super) const DAYS: &[u8] = b"cd";

    pub(super) fn key(self) -> Vec<u8> {
        match self {
            Self::Outputs(filter) => vec![b'c', b'o', filter as u8],
            Self::Day(day, same) => [Self::DAYS, &day.to_be_bytes(), &[same.into()]].concat(),
            Self::Votes(signer) => [b"cv", &signer.0[..]].concat(),
            Self::Pair(a, b, same) => [b"cp", &a.0[..], &b.0, &[same.into()]].concat(),
        }
    }
}

pub(super) fn place(prefix: &[u8], out: &StorePath) -> Vec<u8> {
    let lower = out.name().to_ascii_lowercase();
    let name = if lower == out.name() { "" } else { out.name() };
    [&named(prefix, &lower), &out.digest().0[..], name.as_bytes()].concat()
}

/// The paths under a prefix of keys whose own prefix has so many bytes, from after a key on.
pub(super) fn paths(
    db: &Db,
    (prefix, own): (&[u8], usize),
    after: &[u8],
) -> impl Iterator<Item = Result<StorePath, ReadError>> + use<> {
    let path = move |key: &[u8]| {
        let place = key.get(own..)?;
        let (lower, rest) = place.split_at(place.iter().position(|byte| *byte == 0)?);
        let (digest, name) = rest[1..].split_first_chunk()?;
        StorePath::new(Digest(*digest), str::from_utf8(if name.is_empty() { lower } else { name }).ok()?).ok()
    };
    db.derived().keys_after(prefix, after).map(move |key| path(&key?).ok_or_else(|| damaged("a derived row")))
}

/// The start of the places of one name.
pub(super) fn named(prefix: &[u8], name: &str) -> Vec<u8> {
    [prefix, name.as_bytes(), &[0]].concat()
}

pub(super) fn descriptions(out: Digest) -> Vec<u8> {
    [b"e", &out.0[..]].concat()
}
