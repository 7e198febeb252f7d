//! All votes that can stand in a result's way: those that count, those set aside, and those pruned.

use std::collections::{BTreeMap, BTreeSet};

use super::{Agreement, Tally, Verdict};
use crate::{
    ReadError,
    nix::PathInfo,
    trust::{
        Discount, Evidence, PrunedResult, PrunedVote, Trust,
        pruned::{self, Print},
    },
};

/// A pruned vote that would count, or be set aside, if it were held.
#[derive(Debug, Clone, Copy)]
pub(super) struct Absent<'a> {
    pub operator: &'a str,
    pub result: PrunedResult,
    pub is_set_aside: bool,
}

/// The votes for one version of the bytes.
#[derive(Default)]
pub(super) struct Rival<'a> {
    pub operators: BTreeSet<&'a str>,
    pub builds: usize,
}

impl Trust {
    /// Those of some pruned votes that still stand.
    pub(super) fn absent(
        &self,
        pruned: impl IntoIterator<Item = PrunedVote>,
        evidence: &impl Evidence,
    ) -> Result<Vec<Absent<'_>>, ReadError> {
        let mut absent = Vec::new();
        for PrunedVote { signer, position, result } in pruned {
            let (operator, is_set_aside) = match self.weigh(signer, position, evidence)? {
                Err(Discount::SetAside) => (self.signer(signer).and_then(|it| it.operator.as_deref()), true),
                weighed => (weighed.ok(), false),
            };
            absent.extend(operator.map(|operator| Absent { operator, result, is_set_aside }));
        }
        Ok(absent)
    }
}

/// The operators behind each version of the bytes.
pub(super) fn by_bytes<'a>(absent: impl IntoIterator<Item = Absent<'a>>) -> BTreeMap<Print, Rival<'a>> {
    let mut rivals = BTreeMap::<_, Rival>::new();
    for vote in absent {
        let rival = rivals.entry(vote.result.bytes()).or_default();
        rival.operators.insert(vote.operator);
        rival.builds += 1;
    }
    rivals
}

impl<'a> Verdict<'a> {
    /// Whether other bytes than these have no quorum, and no more votes than `max_dissent` allows.
    pub(super) fn is_unopposed(&self, bytes: Option<&PathInfo>) -> bool {
        self.rule.tolerates(self.rivals(bytes).into_iter().map(|rival| rival.operators), &self.lost)
    }

    /// The votes for all other bytes than these.
    pub(super) fn rivals(&self, bytes: Option<&PathInfo>) -> Vec<Rival<'a>> {
        let mut absent = by_bytes(self.absent.iter().copied());
        let mut take = |info: &PathInfo| match absent.is_empty() {
            true => Rival::default(),
            false => absent.remove(&pruned::of_bytes(info)).unwrap_or_default(),
        };
        drop(bytes.map(&mut take));
        let others = self.opposing().iter().filter(|it| !bytes.is_some_and(|own| own.same_bytes(&it.info)));
        let mut rivals = Vec::from_iter(others.map(|result| {
            let mut rival = take(&result.info);
            rival.operators.append(&mut result.operators());
            Rival { builds: rival.builds + result.built.len(), ..rival }
        }));
        rivals.extend(absent.into_values());
        rivals
    }

    /// Whether a quorum may have given these bytes with another `$cas` than that of `tally`.
    pub(super) fn has_rival_cas(&self, bytes: &PathInfo, tally: &Tally) -> bool {
        if self.with_set_aside.is_none() && self.lost.is_empty() && self.absent.is_empty() {
            return false;
        }
        let held = self.opposing().iter().filter(|it| it.info.same_bytes(bytes)).flat_map(|it| &it.built);
        let held = held.map(|(operator, vote)| (*operator, pruned::of_contents(vote.contents())));
        let absent = self.absent_for(bytes).map(|vote| (vote.operator, vote.result.contents()));
        let (own, mut rivals) = (pruned::of_contents(tally.contents()), BTreeMap::new());
        for (operator, contents) in held.chain(absent).filter(|(_, contents)| *contents != own) {
            rivals.entry(contents).or_insert_with(|| self.lost.clone()).insert(operator);
        }
        rivals.values().any(|rival| self.rule.is_met(rival))
    }

    /// The pruned votes for these bytes.
    pub(super) fn absent_for(&self, bytes: &PathInfo) -> impl Iterator<Item = &Absent<'a>> {
        let print = (!self.absent.is_empty()).then(|| pruned::of_bytes(bytes));
        self.absent.iter().filter(move |vote| Some(vote.result.bytes()) == print)
    }

    /// The results as they oppose each other. A vote that is set aside does that too, or a peer could
    /// silence it by withholding a page.
    pub(super) fn opposing(&self) -> &[Agreement<'a>] {
        self.with_set_aside.as_ref().unwrap_or(&self.results)
    }
}
