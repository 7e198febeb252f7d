//! Keeping the `$cas` that this node has computed, for as long as it holds. All of it blocks.

use anyhow::Result;
use attest_protocol::trust::{CasMemo, Computed};

use super::Catalog;

impl Catalog {
    /// Takes over what was worked out from a path in the store, unless its `$cas` is known.
    pub(crate) fn learn(&self, computed: &Computed, memo: &mut CasMemo) -> Result<()> {
        let (logs, out) = (&self.logs, computed.contents().out());
        let mut closed = || logs.read(|trust, db| trust.closed(out, db, memo));
        if closed()?.is_none() {
            logs.db().put_computed(computed)?;
            logs.note_change();
            closed()?;
        }
        Ok(())
    }

    /// Forgets the results that no longer hold, and the sources that are no longer served.
    pub(crate) fn forget_outdated(&self) -> Result<()> {
        let (logs, mut memo, mut outdated) = (&self.logs, CasMemo::default(), Vec::new());
        for computed in logs.db().list::<Computed>(&[]) {
            let out = computed?.contents().out().clone();
            let holds = logs.read(|trust, db| trust.computed(&out, db, &mut memo))?.is_some();
            if !holds || self.servable_path(&out)?.is_none() {
                outdated.push(out);
            }
        }
        // Only now, since each change would have the rest judged from the beginning.
        outdated.iter().try_for_each(|out| logs.db().forget_computed(out).map(|()| logs.note_change()))
    }
}
