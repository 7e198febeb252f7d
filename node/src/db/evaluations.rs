//! Finding evaluations. A row of `evaluations` is keyed by the flake's anchor, the attribute's
//! digest, slot and position. Its value is what a search reads, so a miss parses no entry.

use attest_protocol::{
    KeyId, ReadError,
    flake::{Attribute, Pin},
    limits::VOTES_PER_SIGNER,
    nix::Digest,
    record::{Entry, Evaluation, Package},
    trust::{Ballot, Evaluations},
};

use super::{
    Db, Row, damaged,
    index::{Found, place},
    read_error,
};

/// A package's attribute, name and description in lower case. The set and system are left out,
/// since every package has them.
pub(crate) fn searchable(attribute: &Attribute, package: &Package) -> String {
    search_text(attribute, &package.name, package.description.as_deref())
}

pub(crate) fn search_text(attribute: &Attribute, name: &str, description: Option<&str>) -> String {
    let names = attribute.0.get(2..).filter(|names| !names.is_empty()).unwrap_or(&attribute.0).join(".");
    format!("{names}\n{name}\n{}", description.unwrap_or_default()).to_lowercase()
}

impl Db {
    pub(super) fn evaluation_rows(&self, evaluation: &Evaluation, place: &[u8]) -> Vec<Row<'_>> {
        let Evaluation { flake, attribute, outcome, .. } = evaluation;
        let text = outcome.package().map(|package| searchable(attribute, package)).unwrap_or_default();
        let key = |anchor: Digest| [&anchor.0[..], &attribute.digest().0, place].concat();
        flake.anchors().map(|anchor| (&self.evaluations, key(anchor), text.clone().into_bytes())).collect()
    }

    /// Visits what is filed under a flake: the attribute's digest, the entry's place, and its
    /// [`searchable`] text if it is of a package.
    pub(crate) fn each_evaluation(
        &self,
        flake: &Pin,
        mut visit: impl FnMut(Digest, KeyId, u64, &str),
    ) -> Result<(), ReadError> {
        let Some(anchor) = flake.anchors().next() else { return Ok(()) };
        let signers = self.states.read().by_slot.clone();
        for row in self.evaluations.prefix(anchor.0) {
            let (key, text) = row.into_inner().map_err(read_error)?;
            let (slot, position) = place(&key)?;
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
        let ballot = |Found { signer, position, entry, .. }| match entry {
            Entry::Evaluation(evaluation) => Ok(Ballot { signer, position, evaluation }),
            _ => Err(damaged("an index is wrong")),
        };
        let places = self.places(&self.evaluations, [flake.0, attribute.0].concat(), VOTES_PER_SIGNER);
        self.rationed(places)?.into_iter().map(ballot).collect()
    }
}
