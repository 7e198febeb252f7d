//! Finding evaluations. A row of `evaluations` is keyed by the flake's anchor, the attribute's
//! digest, slot and position. Its value is what a search reads, so a miss parses no entry.

use attest_protocol::{
    KeyId, ReadError,
    flake::Pin,
    limits::VOTES_PER_SIGNER,
    nix::Digest,
    record::Entry,
    trust::{Ballot, Evaluations},
};

use super::{Db, damaged, index::Found, keys::place, markers::Marker, read_error, votes::rationed};

impl Db {
    /// Visits what is filed under a flake: the attribute's digest, the entry's place, and its
    /// [`searchable`](super::searchable) text if it is of a package.
    pub(crate) fn each_evaluation(
        &self,
        flake: &Pin,
        mut visit: impl FnMut(Digest, KeyId, u64, &str),
    ) -> Result<(), ReadError> {
        let Some(anchor) = flake.anchors().next() else { return Ok(()) };
        let signers = self.states.read().by_slot.clone();
        for row in self.evaluations.prefix(anchor.0) {
            let (key, text) = row.into_inner().map_err(read_error)?;
            let (slot, position) = place(&key, 2 * anchor.0.len())?;
            let attribute =
                key.get(anchor.0.len()..).and_then(<[u8]>::first_chunk).ok_or_else(|| damaged("an index"))?;
            // A log that began during this scan is left for the next.
            if let Some(signer) = signers.get(&slot) {
                visit(
                    Digest(*attribute),
                    *signer,
                    position,
                    str::from_utf8(&text).map_err(|_| damaged("an index"))?,
                );
            }
        }
        Ok(())
    }
}

impl Evaluations for Db {
    fn evaluations(&self, flake: Digest, attribute: Digest) -> Result<Vec<Ballot>, ReadError> {
        let prefix = [flake.0, attribute.0].concat();
        let read = |place| match self.indexed(&self.evaluations, &prefix, place)? {
            Some(Found { signer, position, entry: Entry::Evaluation(evaluation), bytes }) => {
                Ok(Some((Ballot { signer, position, evaluation }, bytes)))
            }
            Some(_) => Err(damaged("an index is wrong")),
            None => Ok(None),
        };
        let places = self.places(&self.evaluations, prefix.clone(), VOTES_PER_SIGNER);
        Ok(rationed(places, &Marker::default(), read)?.into_iter().map(|(_, ballot)| ballot).collect())
    }
}
