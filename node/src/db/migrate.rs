//! From format 1, in which every entry had a row of its own. Each batch packs some groups and says so in its
//! log's state, so a node that is stopped or killed meanwhile goes on from there.

use anyhow::Result;

use super::{Db, FORMAT, Watch, read_error, reindex::BRIEF, run::GROUP};

/// It is there until the space of the old rows has been given back.
const KEY: &str = "packing";
/// The entries in one batch.
const STEP: u64 = 16 * GROUP;

impl Db {
    pub(super) fn migrate(&self, watch: Watch) -> Result<()> {
        let sizes = || self.signers().into_iter().map(|signer| self.log(signer).size());
        let total: u64 = sizes().sum();
        if self.format == 1 {
            let mut counts = *self.row_counts.lock();
            counts.entries = total;
            // First, so that no earlier release takes a packed entry for a lost one.
            self.commit_counted(counts, |batch| {
                batch.insert(&self.meta, "format", [FORMAT]);
                sizes().any(|size| size >= GROUP).then(|| batch.insert(&self.meta, KEY, []));
            })?;
        }
        if !self.meta.contains_key(KEY).map_err(read_error)? {
            return Ok(());
        }
        let tell = |what: String| if total > BRIEF { watch(what) } else { Ok(()) };
        let mut done: u64 = self.signers().into_iter().map(|signer| self.log(signer).state.packed).sum();
        for signer in self.signers() {
            while let (log, mut writes) = (self.log(signer), self.writes(signer))
                && log.state.packed + GROUP <= log.size()
            {
                tell(format!("packing the stored logs: {done} of {total} entries"))?;
                writes.put_entries(log.size().min(log.state.packed + STEP), &[], Default::default())?;
                done += writes.state.packed - log.state.packed;
                writes.save(signer)?;
            }
        }
        tell("packing the stored logs: freeing the disk".to_owned())?;
        self.compact_table(&self.entries)?;
        self.commit(|batch| batch.remove(&self.meta, KEY))
    }
}
