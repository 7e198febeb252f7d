//! Finding entries. Every row here follows from the entries, so it can be made again.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `names` | hash part, [`Name`], slot, position | |
//! | `recalls` | `r`, slot, position taken back | position of the first retraction |
//! | `recalls` | `v`, slot, position of a revocation | |

use std::{collections::BTreeSet, ops::Bound, sync::Arc};

use attest_protocol::{
    KeyId, ReadError,
    limits::VOTES_PER_SIGNER,
    nix::Digest,
    record::{Entry, Revocation},
    trust::{CacheSignature, Computed, Evidence, Ration, Standing, Vote},
};
use fjall::Keyspace;

use super::{Db, Row, damaged, logs::entry_key, read_error};
use crate::base::limits;

/// What a path is to the entries that name it.
#[derive(Clone, Copy)]
pub(crate) enum Name {
    /// The `$cas` of an output.
    Cas = b'c' as isize,
    /// The derivation of an attestation.
    Built = b'd' as isize,
    /// The derivation of an evaluation.
    Evaluated = b'e' as isize,
    /// The derivation of a failure.
    Failed = b'f' as isize,
    /// An output.
    Out = b'o' as isize,
    /// A key of [`Floating`](attest_protocol::record::Floating).
    Realised = b'r' as isize,
    /// A source that an output refers to, or its `$cas`.
    Source = b's' as isize,
}

impl Name {
    fn prefix(self, digest: Digest) -> [u8; 21] {
        std::array::from_fn(|at| digest.0.get(at).copied().unwrap_or(self as u8))
    }
}

/// An entry with its place.
pub(crate) struct Found {
    pub signer: KeyId,
    pub position: u64,
    pub entry: Entry,
    /// Its length in the log.
    pub bytes: usize,
}

/// Signers and positions, in the order of an index.
pub(super) trait Places: Iterator<Item = Result<(KeyId, u64), ReadError>> {}
impl<T: Iterator<Item = Result<(KeyId, u64), ReadError>>> Places for T {}

impl Db {
    /// The entries that name a path, of the signers that `wanted` picks. Each signer has its own
    /// bound, so that none can crowd out another.
    pub(crate) fn named(
        &self,
        name: Name,
        digest: Digest,
        wanted: impl Fn(KeyId) -> bool,
    ) -> impl Iterator<Item = Result<Found, ReadError>> {
        self.places(&self.names, name.prefix(digest).to_vec(), limits::LOOKUP_ROWS)
            .filter(move |place| place.as_ref().map_or(true, |(signer, _)| wanted(*signer)))
            .map(|place| place.and_then(|(signer, position)| self.found(signer, position)))
    }

    /// The votes on a hash part, or `None` if no entry names it in any way. Nix mostly asks for
    /// outputs and for unknown paths, and one pass over the index answers for both.
    pub(crate) fn votes_if_named(&self, digest: Digest) -> Result<Option<Vec<Vote>>, ReadError> {
        let (mut named, mut places) = (false, Vec::new());
        for (count, row) in self.names.prefix(digest.0).enumerate() {
            if count == VOTES_PER_SIGNER {
                return self.votes(digest).map(Some);
            }
            let key = row.key().map_err(read_error)?;
            named = true;
            if key.starts_with(&Name::Out.prefix(digest)) {
                places.push(place(&key).and_then(|(slot, position)| Ok((self.signer_in(slot)?, position))));
            }
        }
        named.then(|| self.votes_at(digest, places.into_iter())).transpose()
    }

    fn votes_at(&self, out: Digest, places: impl Places) -> Result<Vec<Vote>, ReadError> {
        let vote = |Found { signer, position, entry, .. }| {
            let vote = match entry {
                Entry::Attestation(attestation) => Vote::new(signer, position, Arc::new(attestation), out),
                _ => None,
            };
            vote.ok_or_else(|| damaged("an index is wrong"))
        };
        self.rationed(places)?.into_iter().map(vote).collect()
    }

    /// Each signer's [`Ration`] of some entries.
    pub(super) fn rationed(&self, places: impl Places) -> Result<Vec<Found>, ReadError> {
        let (mut ration, mut all) = (Ration::default(), Vec::new());
        for place in places {
            let (signer, position) = place?;
            if !ration.is_spent(signer) {
                all.extend(Some(self.found(signer, position)?).filter(|it| ration.takes(signer, it.bytes)));
            }
        }
        Ok(all)
    }

    /// An entry that an index names.
    pub(crate) fn entry(&self, signer: KeyId, position: u64) -> Result<Entry, ReadError> {
        self.found(signer, position).map(|found| found.entry)
    }

    fn found(&self, signer: KeyId, position: u64) -> Result<Found, ReadError> {
        let slot = self.slot(signer).ok_or_else(|| damaged("a log is missing"))?;
        let bytes = self.entries.get(entry_key(slot, position)).map_err(read_error)?;
        let read = bytes.and_then(|bytes| Some((Entry::parse(&bytes).ok()?, bytes.len())));
        let (entry, bytes) = read.ok_or_else(|| damaged("an entry is unreadable"))?;
        Ok(Found { signer, position, entry, bytes })
    }

    fn signer_in(&self, slot: u32) -> Result<KeyId, ReadError> {
        self.states.read().by_slot.get(&slot).copied().ok_or_else(|| damaged("a log is missing"))
    }

    fn slot(&self, signer: KeyId) -> Option<u32> {
        let states = self.states.read();
        let first_append = || states.by_slot.iter().find(|(_, key)| **key == signer).map(|(slot, _)| *slot);
        states.by_signer.get(&signer).map(|state| state.slot).or_else(first_append)
    }

    /// The places under a prefix: the first `each` of every signer.
    pub(super) fn places<'a>(
        &'a self,
        keyspace: &'a Keyspace,
        prefix: Vec<u8>,
        each: usize,
    ) -> impl Places + 'a {
        let (mut rows, mut run) = (keyspace.prefix(&prefix), (u32::MAX, 0));
        std::iter::from_fn(move || {
            let found = rows.next()?.key().map_err(read_error).and_then(|key| place(&key));
            Some(found.and_then(|(slot, position)| {
                run = (slot, if run.0 == slot { run.1 + 1 } else { 1 });
                if run.1 == each {
                    let last = |slot| [&prefix[..], &entry_key(slot, u64::MAX)].concat();
                    rows = keyspace.range((Bound::Excluded(last(slot)), Bound::Included(last(u32::MAX))));
                }
                Ok((self.signer_in(slot)?, position))
            }))
        })
    }

    pub(super) fn index_rows<'a>(
        &self,
        slot: u32,
        entries: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<Vec<Row<'_>>, ReadError> {
        let (mut recalls, mut rows, mut retracted) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (position, bytes) in entries {
            let place = entry_key(slot, position);
            let named = |name: Name, digest: Digest| {
                (&self.names, [&name.prefix(digest)[..], &place].concat(), Vec::new())
            };
            match Entry::parse(bytes) {
                Ok(Entry::Attestation(attestation)) => {
                    for contents in attestation.outputs.iter().map(|output| &output.contents) {
                        rows.push(named(Name::Out, contents.out().digest()));
                        rows.push(named(Name::Cas, contents.path.cas_digest()));
                    }
                    rows.push(named(Name::Built, attestation.build.drv.digest()));
                    let keys = attestation.floating.iter().flat_map(|floating| floating.keys());
                    rows.extend(
                        keys.collect::<BTreeSet<_>>().into_iter().map(|key| named(Name::Realised, key)),
                    );
                    let sources = attestation.sources.iter().map(|source| &source.contents.path);
                    let digests: BTreeSet<_> =
                        sources.flat_map(|path| [path.path().digest(), path.cas_digest()]).collect();
                    rows.extend(digests.into_iter().map(|digest| named(Name::Source, digest)));
                }
                Ok(Entry::Evaluation(evaluation)) => {
                    rows.extend(self.evaluation_rows(&evaluation, &place));
                    rows.extend(
                        evaluation.outcome.package().map(|it| named(Name::Evaluated, it.drv.digest())),
                    );
                }
                Ok(Entry::Failure(failure)) => rows.push(named(Name::Failed, failure.build.drv.digest())),
                Ok(Entry::Retraction(retraction)) if retraction.position < position => {
                    let key = recall_key(b'r', slot, retraction.position);
                    if retracted.insert(retraction.position)
                        && !self.recalls.contains_key(&key).map_err(read_error)?
                    {
                        recalls.push((&self.recalls, key, position.to_be_bytes().to_vec()));
                    }
                }
                Ok(Entry::Revocation(_)) => {
                    recalls.push((&self.recalls, recall_key(b'v', slot, position), Vec::new()));
                }
                _ => {}
            }
        }
        // In order, they go into the database's sorted memory several times faster.
        rows.sort_unstable_by(|a, b| a.1.cmp(&b.1));
        rows.dedup_by(|a, b| a.1 == b.1);
        // What takes trust away is written first, so that no reader sees a vote without it.
        recalls.append(&mut rows);
        Ok(recalls)
    }
}

impl Evidence for Db {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        let places = self.places(&self.names, Name::Out.prefix(out).to_vec(), VOTES_PER_SIGNER);
        self.votes_at(out, places)
    }

    fn retraction(&self, signer: KeyId, position: u64) -> Result<Option<u64>, ReadError> {
        let Some(slot) = self.slot(signer) else { return Ok(None) };
        let found = self.recalls.get(recall_key(b'r', slot, position)).map_err(read_error)?;
        found.map(|at| (*at).try_into().map(u64::from_be_bytes).map_err(|_| damaged("an index"))).transpose()
    }

    fn standing(&self, signer: KeyId) -> Result<Standing, ReadError> {
        let Some(state) = self.state(signer) else { return Ok(Standing::default()) };
        let mut revocations = Vec::new();
        for row in self.recalls.prefix(&recall_key(b'v', state.slot, 0)[..5]) {
            let (_, position) = place(&row.key().map_err(read_error)?)?;
            if revocations.len() == limits::REVOCATIONS {
                revocations.push((position, Revocation { keep: 0, reason: String::new(), successor: None }));
                break;
            }
            if let Entry::Revocation(mut revocation) = self.entry(signer, position)? {
                revocation.reason = attest_protocol::text::one_line(&revocation.reason);
                revocations.push((position, revocation));
            }
        }
        Ok(Standing { convicted: state.fork.is_some(), revocations })
    }

    fn signatures(&self, out: Digest) -> Result<Vec<CacheSignature>, ReadError> {
        Ok(self.remembered(out)?.into_iter().map(|remembered| remembered.signature).collect())
    }

    fn computed(&self, out: Digest) -> Result<Option<Computed>, ReadError> {
        self.get(&out.0)
    }
}

pub(super) fn recall_key(tag: u8, slot: u32, position: u64) -> Vec<u8> {
    [&[tag][..], &entry_key(slot, position)].concat()
}

/// The slot and position at the end of a key.
pub(super) fn place(key: &[u8]) -> Result<(u32, u64), ReadError> {
    let parts = key.split_last_chunk().and_then(|(rest, position)| Some((rest.last_chunk()?, position)));
    let (slot, position) = parts.ok_or_else(|| damaged("an index"))?;
    Ok((u32::from_be_bytes(*slot), u64::from_be_bytes(*position)))
}
