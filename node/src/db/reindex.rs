//! Making the indexes again, when their layout has changed. Each batch says in `meta/indexing` how far
//! that has come, so a node that is stopped meanwhile goes on from there.

use anyhow::Result;
use attest_protocol::{
    ReadError, decode, encode,
    limits::{PAGE_BYTES, PAGE_ENTRIES},
};
use serde::{Deserialize, Serialize};

use super::{
    Db, INDEX, Watch,
    keys::{entry_key, position_in},
    read_error, write_error,
};

const KEY: &str = "indexing";
/// So many entries are indexed before anyone would look for the node, so nobody is told.
pub(super) const BRIEF: u64 = 4 * PAGE_ENTRIES as u64;

/// The first entry that has no rows of this layout. Logs go in the order of their slots.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Next {
    layout: u8,
    slot: u32,
    position: u64,
}

impl Db {
    pub(super) fn reindex(&self, watch: Watch) -> Result<()> {
        if self.meta.get("index").map_err(read_error)?.as_deref() == Some(&[INDEX]) {
            return Ok(());
        }
        let mut logs = Vec::from_iter(self.states.read().by_slot.clone());
        logs.sort();
        let next = if logs.is_empty() {
            Next { layout: INDEX, slot: 0, position: 0 }
        } else {
            self.begin_indexing()?
        };
        let size = |(_, signer): &(u32, _)| self.log(*signer).size();
        let total: u64 = logs.iter().map(size).sum();
        logs.retain(|(slot, _)| *slot >= next.slot);
        let mut done = (total - logs.iter().map(size).sum::<u64>()) + next.position;
        for (slot, signer) in logs {
            let (log, mut position) = (self.log(signer), if slot == next.slot { next.position } else { 0 });
            while position < log.size() {
                if total > BRIEF {
                    watch(format!("indexing the stored logs: {done} of {total} entries"))?;
                }
                let (start, mut entries, mut bytes) = (position, Vec::new(), 0);
                while position < log.size().min(start + PAGE_ENTRIES as u64) && bytes < PAGE_BYTES {
                    let held = log.entry(position)?.inspect(|entry| bytes += entry.len());
                    entries.extend(held.map(|entry| (position, entry)));
                    position += 1;
                }
                done += position - start;
                let rows = self.index_rows(slot, entries.iter().map(|(at, entry)| (*at, &entry[..])))?;
                let mut counts = *self.row_counts.lock();
                rows.iter().try_for_each(|row| counts.add(row))?;
                self.commit_counted(counts, |batch| {
                    rows.into_iter().for_each(|(to, key, value)| batch.insert(to, key, value));
                    batch.insert(&self.meta, KEY, encode(&Next { layout: INDEX, slot, position }));
                })?;
            }
            let beyond =
                self.entries.range(entry_key(slot, position)..=entry_key(slot, u64::MAX)).map(|row| {
                    let (key, bytes) = row.into_inner().map_err(read_error)?;
                    Ok((position_in(&key), bytes.to_vec()))
                });
            self.keep_withdrawals(signer, &beyond.collect::<Result<_, ReadError>>()?)?;
        }
        self.commit(|batch| {
            batch.insert(&self.meta, "index", [INDEX]);
            batch.remove(&self.meta, KEY);
        })
    }

    /// Where an earlier start stopped, or else the start of empty indexes.
    fn begin_indexing(&self) -> Result<Next> {
        let saved = self.meta.get(KEY).map_err(read_error)?.and_then(|bytes| decode::<Next>(&bytes).ok());
        if let Some(next) = saved.filter(|next| next.layout == INDEX) {
            return Ok(next);
        }
        // First, so that no release takes the indexes for whole, or their rows for lost.
        self.commit_counted(self.counts_unindexed(), |batch| batch.remove(&self.meta, "index"))?;
        let indexes = [&self.names, &self.recalls, &self.evaluations];
        indexes.iter().try_for_each(|index| index.clear()).map_err(write_error)?;
        Ok(Next { layout: INDEX, slot: 0, position: 0 })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use anyhow::ensure;
    use attest_protocol::{
        SecretKey,
        log::{Extension, Log},
        record::{Entry, Retraction},
        trust::Evidence,
    };

    use super::*;

    #[test]
    fn indexing_goes_on_where_it_was_stopped() {
        let (folder, key) = (tempfile::tempdir().unwrap(), SecretKey::from_seed("a", [1; 32]).unwrap());
        let (folder, page) = (folder.path().join("db"), PAGE_ENTRIES as u64);
        let db = Db::open(&folder, &|_| Ok(())).unwrap();
        for start in (0..5).map(|number| number * page) {
            let mut entries = vec![vec![0xff]; PAGE_ENTRIES];
            entries[1] =
                Entry::Retraction(Retraction { position: start, reason: String::new() }).to_bytes().unwrap();
            db.append(&Extension::sign(&key, db.log(key.id()).head(), entries).unwrap()).unwrap();
        }
        db.commit(|batch| batch.insert(&db.meta, "index", [INDEX - 1])).unwrap();
        drop(db);

        let heard = RefCell::new(Vec::new());
        let watch = |state: String| {
            heard.borrow_mut().push(state.split(' ').nth(4).unwrap().parse::<u64>().unwrap() / page);
            ensure!(heard.borrow().len() != 3, "stopped");
            Ok(())
        };
        assert!(Db::open(&folder, &watch).is_err());
        let db = Db::open(&folder, &watch).unwrap();
        assert_eq!(heard.take(), [0, 1, 2, 2, 3, 4]);
        assert!(
            (0..5).all(|number| db.retraction(key.id(), number * page).unwrap() == Some(number * page + 1))
        );
        assert!(!db.verify().is_damaged());
    }
}
