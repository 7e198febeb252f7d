//! The database as the evidence for verdicts.

use std::{collections::BTreeSet, sync::Arc};

use attest_protocol::{
    KeyId, ReadError,
    limits::VOTES_PER_SIGNER,
    nix::Digest,
    record::{Entry, Revocation},
    trust::{CacheSignature, Computed, Evidence, PrunedVote, Ration, Standing, Vote},
};

use super::{
    Db, damaged,
    index::{Found, Places, recall_key, recalled},
    keys::{Name, Short, outs, place, short},
    markers::Marker,
    parsed::Weighed,
    read_error,
};
use crate::base::limits;

type Place = (KeyId, u64);

/// Outputs that are fetched back for one `$cas` or source. Any accepted one of them is enough.
const FETCHED_BEHIND: usize = 4;

impl Db {
    /// The votes on a hash part, or `None` if no entry names it in any way. Nix mostly asks for
    /// outputs and for unknown paths, and one pass over the index answers for both.
    pub(crate) fn votes_if_named(&self, digest: Digest) -> Result<Option<Vec<Vote>>, ReadError> {
        let (mut named, mut places) = (false, Vec::new());
        for (count, row) in self.names.prefix(short(digest)).enumerate() {
            if count == VOTES_PER_SIGNER {
                return self.votes(digest).map(Some);
            }
            let key = row.key().map_err(read_error)?;
            named = true;
            if key.starts_with(&Name::Out.prefix(short(digest))) {
                let (slot, position) = place(&key, Name::PREFIX)?;
                places.push((self.signer_in(slot)?, position));
            }
        }
        named.then(|| self.votes_at(digest, places)).transpose()
    }

    /// The places of each signer's first `each` votes that are held.
    pub(super) fn vote_places(&self, out: Short, each: usize) -> Result<Vec<Place>, ReadError> {
        self.places(&self.names, Name::Out.prefix(out).to_vec(), each).collect()
    }

    fn votes_at(&self, out: Digest, mut places: Vec<Place>) -> Result<Vec<Vote>, ReadError> {
        let mut marker = if places.is_empty() { Marker::default() } else { self.marker(short(out))? };
        // A path's votes go at once, and count again once all of them are back.
        if !self.lacking(&marker, &places).is_empty() {
            places.retain(|place| !marker.lists(*place));
        }
        marker.0.retain(|marked| !places.contains(&marked.place()));
        let read = |place| self.attestation(short(out), place);
        let found = rationed(places.into_iter().map(Ok), &marker, read)?;
        Ok(found
            .into_iter()
            .filter_map(|((signer, position), it)| Vote::new(signer, position, it, out))
            .collect())
    }

    /// What a row for an output leads to, unless it has just been pruned.
    pub(super) fn attestation(&self, out: Short, place: Place) -> Result<Option<Weighed>, ReadError> {
        if let Some(known) = self.parsed.get(place) {
            return Ok(Some(known));
        }
        match self.indexed(&self.names, &Name::Out.prefix(out), place)? {
            Some(Found { entry: Entry::Attestation(it), bytes, .. })
                if outs(&it).any(|it| short(it) == out) =>
            {
                Ok(Some((Arc::new(it), bytes)).inspect(|parsed| self.parsed.offer(place, parsed)))
            }
            Some(_) => Err(damaged("an index is wrong")),
            None => Ok(None),
        }
    }

    /// The places of a marker that are not among those held, but for logs that nobody would serve.
    fn lacking(&self, marker: &Marker, held: &[Place]) -> Vec<Place> {
        let stands = |(signer, position): &Place| {
            self.state(*signer).is_some_and(|log| *position < log.size() && log.fork.is_none())
        };
        marker.0.iter().map(|it| it.place()).filter(|place| !held.contains(place) && stands(place)).collect()
    }

    /// The outputs with markers on which the path with this hash part rests, and their entries that must be
    /// fetched back before it has its verdict.
    pub(crate) fn to_fetch_back(&self, digest: Digest) -> Result<(Vec<Short>, BTreeSet<Place>), ReadError> {
        let (mut outs, mut places) = (Vec::new(), BTreeSet::new());
        for out in
            self.pruned_outputs_behind(short(digest), FETCHED_BEHIND)?.into_iter().chain([short(digest)])
        {
            let marker = self.marker(out)?;
            if !marker.0.is_empty() {
                outs.push(out);
                places.extend(self.lacking(&marker, &self.vote_places(out, VOTES_PER_SIGNER)?));
            }
        }
        Ok((outs, places))
    }
}

/// Each signer's [`Ration`] of some entries, of which its pruned ones have had their part. `read` gives an
/// entry with its length.
pub(super) fn rationed<T>(
    places: impl Places,
    pruned: &Marker,
    read: impl Fn(Place) -> Result<Option<(T, usize)>, ReadError>,
) -> Result<Vec<(Place, T)>, ReadError> {
    let (mut ration, mut last, mut all) = (Ration::default(), None, Vec::new());
    for place in places {
        let place @ (signer, _) = place?;
        if last.replace(signer) != Some(signer) {
            let earlier = pruned.0.iter().filter(|marked| marked.vote.signer == signer);
            earlier.for_each(|marked| _ = ration.takes(signer, marked.bytes));
        }
        if !ration.is_spent(signer) {
            all.extend(
                read(place)?.filter(|(_, bytes)| ration.takes(signer, *bytes)).map(|(it, _)| (place, it)),
            );
        }
    }
    Ok(all)
}

impl Evidence for Db {
    fn votes(&self, out: Digest) -> Result<Vec<Vote>, ReadError> {
        self.votes_at(out, self.vote_places(short(out), VOTES_PER_SIGNER)?)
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
            let position = recalled(&row.key().map_err(read_error)?)?;
            if revocations.len() == limits::REVOCATIONS {
                revocations.push((position, Revocation { keep: 0, reason: String::new(), successor: None }));
                break;
            }
            let entry = self.entry(signer, position)?.ok_or_else(|| damaged("an entry is missing"))?;
            if let Entry::Revocation(mut revocation) = entry {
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

    fn pruned(&self, out: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        Ok(self.marker(short(out))?.0.into_iter().map(|marked| marked.vote).collect())
    }

    fn pruned_behind(&self, digest: Digest) -> Result<Vec<PrunedVote>, ReadError> {
        let mut votes = Vec::new();
        for out in self.pruned_outputs_behind(short(digest), limits::LOOKUP_ROWS)? {
            votes.extend(self.marker(out)?.0.into_iter().map(|marked| marked.vote));
        }
        Ok(votes)
    }
}
