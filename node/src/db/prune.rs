//! Letting entries go, and taking them back. The caller of each step keeps writers of logs apart.
//!
//! Only failures and the attestations of outputs with a known path are pruned. Evaluations and floating
//! outputs are found by other keys than a hash part, for which there are no markers. An entry that this
//! release cannot read may take trust away in a later one.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    KeyId,
    limits::{PAGE_BYTES, VOTES_PER_SIGNER},
    log::{self, Log, STORED_LEVEL},
    record::{Attestation, Entry},
    trust::{Ration, Vote},
};

use super::{
    Db, damaged,
    keys::{Short, outs, short},
    markers::{Marked, Marker},
    run::{Cell, GROUP, RUN},
};

/// What may be pruned.
pub(crate) struct Terms<'a> {
    /// For each log that may be pruned, the position before which its entries are old.
    pub horizons: &'a HashMap<KeyId, u64>,
    /// An entry that claims this time or a later one is not old, wherever it stands.
    pub young: u64,
    pub is_kept: &'a dyn Fn(Short) -> bool,
}

/// The markers and pointers that must be there before some entries go.
#[derive(Default)]
struct Marks {
    markers: BTreeMap<Short, Marker>,
    pointers: BTreeSet<(Short, Short)>,
}

impl Db {
    /// Prunes some of a log from `from` on, and lets the leaves before `thinned` go too. Returns where to go on.
    pub(crate) fn prune(&self, signer: KeyId, from: u64, thinned: u64, terms: &Terms) -> Result<Option<u64>> {
        let mut writes = self.writes(signer);
        let (slot, size, before) = (writes.state.slot, writes.state.size(), writes.state.clone());
        let horizon = terms.horizons.get(&signer).map_or(0, |horizon| size.min(*horizon));
        let next_held = self.next_group(slot, from / GROUP * GROUP)?.unwrap_or(u64::MAX).min(before.pruned);
        let (from, mut marks, mut read) = (from.max(next_held), Marks::default(), 0);
        let start = from / GROUP * GROUP;
        if from >= horizon {
            return Ok(None);
        }
        let mut cells = writes.take_group(start, size.min(start + GROUP))?;
        let (mut next, mut gone) = (from, Vec::new());
        while next < horizon.min(start + GROUP) && read < PAGE_BYTES {
            let (position, cell) = (next, &mut cells[(next - start) as usize]);
            next += 1;
            let Some(bytes) = self.bytes_in(cell, slot, position)? else { continue };
            read += bytes.len();
            let Ok(entry) = Entry::parse(&bytes) else { continue };
            if self.may_go(&entry, terms, &mut marks)? {
                if std::mem::replace(cell, Cell::Leaf(log::leaf(&bytes))) == Cell::Apart {
                    writes.remove_row(position, bytes.len());
                }
                gone.push((position, entry));
            }
        }
        let mut has_changed = !gone.is_empty();
        writes.state.pruned = before.pruned.max(next);
        if start + GROUP <= thinned.min(writes.state.pruned).min(before.packed) {
            writes.state.thinned = before.thinned.max(start + GROUP);
            for run in
                cells.chunks_mut(RUN as usize).filter(|run| run.iter().all(|it| matches!(it, Cell::Leaf(_))))
            {
                run.fill(Cell::Gone);
                has_changed = true;
            }
        }
        if has_changed || (writes.state.pruned, writes.state.thinned) != (before.pruned, before.thinned) {
            marks.markers.iter().try_for_each(|(out, marker)| writes.put_marker(*out, marker))?;
            marks.pointers.into_iter().try_for_each(|(path, out)| writes.put_pointer(path, out))?;
            gone.iter().for_each(|(position, entry)| writes.unindex(*position, entry));
            writes.put_group(start, &cells)?;
            writes.save(signer)?;
        }
        Ok(Some(next))
    }

    /// The entry of a cell, if it is held.
    pub(super) fn bytes_in(&self, cell: &Cell, slot: u32, position: u64) -> Result<Option<Vec<u8>>> {
        let cell = if *cell == Cell::Apart { self.cell(slot, position)? } else { cell.clone() };
        Ok(if let Cell::Entry(bytes) = cell { Some(bytes) } else { None })
    }

    /// Whether an entry may go. If so, `marks` stand for every signer's votes on its outputs.
    fn may_go(&self, entry: &Entry, terms: &Terms, marks: &mut Marks) -> Result<bool> {
        let attestation = match entry {
            Entry::Failure(failure) => return Ok(failure.build.time < terms.young),
            Entry::Attestation(attestation) if is_prunable(attestation, terms) => attestation,
            _ => return Ok(false),
        };
        let mut new = Marks::default();
        if outs(attestation).any(|out| (terms.is_kept)(short(out))) {
            return Ok(false);
        }
        for out in outs(attestation).map(short).filter(|out| !marks.markers.contains_key(out)) {
            if !self.mark(out, terms, &mut new)? {
                return Ok(false);
            }
        }
        marks.markers.append(&mut new.markers);
        marks.pointers.extend(new.pointers);
        Ok(true)
    }

    /// Marks all votes on an output but this node's own, unless one of them must stay.
    fn mark(&self, out: Short, terms: &Terms, marks: &mut Marks) -> Result<bool> {
        let (mut marker, mut places) = (self.marker(out)?, self.vote_places(out, VOTES_PER_SIGNER + 1)?);
        places.retain(|(signer, _)| terms.horizons.contains_key(signer));
        if places.iter().any(|(signer, position)| terms.horizons.get(signer) <= Some(position)) {
            return Ok(false);
        }
        places.retain(|place| !marker.lists(*place));
        for &(signer, position) in &places {
            let found = self.attestation(out, (signer, position))?;
            let (attestation, bytes) = found.ok_or_else(|| damaged("an entry is missing"))?;
            let digest = outs(&attestation).find(|digest| short(*digest) == out);
            let vote = digest.and_then(|digest| Vote::new(signer, position, attestation, digest));
            let Some(vote) = vote.filter(|vote| is_prunable(vote.attestation(), terms)) else {
                return Ok(false);
            };
            marker.0.push(Marked { vote: (&vote).into(), bytes });
            // A vote past the ration does not count, which its marker could not say.
            let (mut ration, mut own) =
                (Ration::default(), marker.0.iter().filter(|it| it.vote.signer == signer));
            if !own.all(|marked| ration.takes(signer, marked.bytes)) {
                return Ok(false);
            }
            let sources = vote.attestation().sources_of(vote.contents());
            let described = sources.iter().map(|source| &source.contents.path).chain([&vote.contents().path]);
            let paths = described.flat_map(|path| [path.path().digest(), path.cas_digest()]).map(short);
            marks.pointers.extend(paths.filter(|path| *path != out).map(|path| (path, out)));
        }
        marks.markers.extend((!places.is_empty()).then_some((out, marker)));
        Ok(true)
    }

    /// Stores again those of some consecutive entries that were pruned, and returns them. Where no leaves are
    /// left to check them by, it takes only whole runs.
    pub(crate) fn put_back<'a>(
        &self,
        signer: KeyId,
        start: u64,
        entries: &'a [Vec<u8>],
    ) -> Result<Vec<&'a [u8]>> {
        let (log, mut all) = (self.log(signer), Vec::new());
        let entries = Vec::from_iter((start..log.whole_from()).zip(entries.iter().map(Vec::as_slice)));
        for entries in entries.chunk_by(|a, b| a.0 / GROUP == b.0 / GROUP) {
            let (mut writes, start, mut new) =
                (self.writes(signer), entries[0].0 / GROUP * GROUP, Vec::new());
            let mut cells = writes.take_group(start, log.size().min(start + GROUP))?;
            for run in entries.chunk_by(|a, b| a.0 / RUN == b.0 / RUN) {
                let leaves = Vec::from_iter(run.iter().map(|(_, entry)| log::leaf(entry)));
                for (&(position, entry), leaf) in run.iter().zip(&leaves) {
                    let cell = &mut cells[(position - start) as usize];
                    let is_ours = match cell {
                        Cell::Leaf(ours) => ours == leaf,
                        Cell::Gone if run.len() == RUN as usize => {
                            log::root_over(&leaves) == log.node(STORED_LEVEL, position / RUN)?
                        }
                        _ => continue,
                    };
                    ensure!(is_ours, "it is not the entry that this node once checked at {position}");
                    *cell = writes.cell_for(position, entry);
                    new.push((position, entry));
                }
            }
            if !new.is_empty() {
                writes.index(new.iter().copied())?;
                writes.put_group(start, &cells)?;
                writes.save(signer)?;
                all.extend(new.into_iter().map(|(_, entry)| entry));
            }
        }
        Ok(all)
    }

    /// The size that a log has after [`Self::cut`].
    pub(crate) fn size_after_cut(&self, signer: KeyId) -> u64 {
        self.log(signer).size().saturating_sub(1) / GROUP * GROUP
    }

    /// Cuts the last group off a log, but for what takes trust away. What is left is a log that can grow again.
    pub(crate) fn cut(&self, signer: KeyId) -> Result<()> {
        let (log, start, mut writes) = (self.log(signer), self.size_after_cut(signer), self.writes(signer));
        for (position, cell) in (start..).zip(writes.take_group(start, log.size())?) {
            let Some(bytes) = self.bytes_in(&cell, log.state.slot, position)? else { continue };
            if cell == Cell::Apart {
                writes.remove_row(position, bytes.len());
            }
            match Entry::parse(&bytes) {
                Ok(Entry::Retraction(_) | Entry::Revocation(_)) => writes.keep_withdrawal(position, &bytes),
                Ok(entry) => writes.unindex(position, &entry),
                Err(_) => {}
            }
        }
        for level in STORED_LEVEL..64 {
            (start >> level..log.size() >> level).for_each(|index| writes.remove_node(level, index));
        }
        let state = &mut writes.state;
        state.head = (start > 0).then(|| log.head_at(start)?.context("a log has no head")).transpose()?;
        [&mut state.packed, &mut state.pruned, &mut state.thinned]
            .into_iter()
            .for_each(|it| *it = start.min(*it));
        state.bytes = if start == 0 { 0 } else { state.bytes };
        writes.save(signer)
    }

    /// How many times pruning has ended with entries gone.
    pub(crate) fn prunings(&self) -> u64 {
        self.row_counts.lock().prunings
    }

    pub(crate) fn note_pruning(&self) -> Result<()> {
        let mut counts = *self.row_counts.lock();
        counts.prunings += 1;
        self.commit_counted(counts, |_| {})
    }
}

fn is_prunable(attestation: &Attestation, terms: &Terms) -> bool {
    // A marker has one vote of an entry.
    let is_distinct = || BTreeSet::from_iter(outs(attestation).map(short)).len() == attestation.outputs.len();
    attestation.floating.is_none() && attestation.build.time < terms.young && is_distinct()
}
