//! Computing the `$cas` of outputs that are accepted on their own bytes only, dependencies first.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::BufReader,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    nix::{
        AddressCheck, StorePath,
        cas::{self, Subject},
    },
    record::{Contents, Mapping},
    trust::{CasMemo, Computed},
};

use super::{
    Cache,
    catalog::Backing,
    nar::{self, Nar},
    sources::Wanted,
};
use crate::base::{blocking, limits};

/// The `$cas` of the paths that are done, and what was read of their closures.
#[derive(Default)]
struct Progress {
    known: HashMap<StorePath, Mapping>,
    memo: CasMemo,
}

impl Cache {
    /// Gives an accepted output's whole closure a `$cas`, fetching the bytes of each path that has none.
    pub(crate) async fn address(self: &Arc<Self>, out: StorePath) -> Result<()> {
        let this = self.clone();
        let (closure, mut progress) =
            (blocking(move || this.accepted_closure(&out)).await?, Progress::default());
        for (wanted, is_accepted) in closure {
            let (this, path) = (self.clone(), wanted.info.path.clone());
            let is_done;
            (is_done, progress) = blocking(move || (this.take_closed(&path, &mut progress), progress)).await;
            if !is_done? {
                let (this, nar) = (self.clone(), self.find(wanted.clone()).await?);
                let compute =
                    move || this.compute(&wanted, is_accepted, nar, &mut progress).map(|()| progress);
                progress = blocking(compute).await?;
            }
        }
        Ok(())
    }

    /// Takes over what was worked out from a path in the store, unless its `$cas` is known. Blocks.
    pub(crate) fn learn(&self, computed: &Computed, memo: &mut CasMemo) -> Result<()> {
        let (logs, out) = (&self.parts.logs, computed.contents().out());
        let mut closed = || logs.read(|trust, db| trust.closed(out, db, memo));
        if closed()?.is_none() {
            logs.db().put_computed(computed)?;
            logs.note_change();
            closed()?;
        }
        Ok(())
    }

    /// Forgets the results that no longer hold, and the sources that are no longer served. Blocks.
    pub(crate) fn forget_outdated(&self) -> Result<()> {
        let (logs, mut memo) = (&self.parts.logs, CasMemo::default());
        for computed in logs.db().list::<Computed>(&[]) {
            let out = computed?.contents().out().clone();
            let holds = logs.read(|trust, db| trust.computed(&out, db, &mut memo))?.is_some();
            if !holds || self.servable_path(&out)?.is_none() {
                logs.db().forget_computed(&out)?;
                logs.note_change();
            }
        }
        Ok(())
    }

    /// Dependencies first, each with whether votes stand behind its bytes. Blocks.
    fn accepted_closure(&self, out: &StorePath) -> Result<Vec<(Wanted, bool)>> {
        let (mut order, mut seen, mut stack) = (Vec::new(), HashSet::new(), vec![(out.clone(), None)]);
        while let Some((path, finished)) = stack.pop() {
            if let Some(finished) = finished {
                order.push(finished);
            } else if seen.insert(path.clone()) {
                let most = limits::CLOSURE_PATHS;
                ensure!(seen.len() <= most, "the closure of {out} is over the limit of {most} paths");
                self.parts.voters.consult_by_hash(path.digest())?;
                let found = self.servable_path(&path)?;
                let found = found.filter(|it| it.backing() != Backing::Cache || it.info().ca.is_some());
                let found = found.with_context(|| {
                    format!("{out} has no $cas, because {path} is needed and is not accepted; attest it with `attest submit --runtime`")
                })?;
                let below = Vec::from_iter(found.info().dependencies().map(|path| (path.clone(), None)));
                let is_accepted = found.backing() == Backing::Quorum;
                stack.push((path, Some((found.into_wanted(), is_accepted))));
                stack.extend(below);
            }
        }
        Ok(order)
    }

    /// Notes a path's `$cas` if it has one that fits its closure. Blocks.
    fn take_closed(&self, path: &StorePath, progress: &mut Progress) -> Result<bool> {
        let closed = self.parts.logs.read(|trust, db| trust.closed(path, db, &mut progress.memo))?;
        Ok(closed.map(|contents| progress.known.insert(path.clone(), contents.path)).is_some())
    }

    /// Blocks.
    fn compute(&self, wanted: &Wanted, is_accepted: bool, nar: Nar, progress: &mut Progress) -> Result<()> {
        let (info, path) = (&wanted.info, &wanted.info.path);
        let (spooled, written) = self.spool(|sink| nar.write(sink))?;
        written.with_context(|| format!("cannot read {path}"))?;
        let references: Option<Vec<_>> =
            info.dependencies().map(|it| progress.known.get(it).cloned()).collect();
        let references =
            references.with_context(|| format!("{path} is said to refer to what refers to it"))?;
        let subject =
            Subject { path, references: &references, self_reference: info.references.contains(path) };
        let contents: Contents = cas::describe(subject, &|sink| nar::copy(&mut spooled.reopen()?, sink))?;
        let proves_itself = match &info.ca {
            _ if contents.path.cas() == *path => true,
            Some(ca) if ca.check(info) == AddressCheck::NeedsBytes => {
                ca.matches(BufReader::new(File::open(spooled.path())?))?
            }
            Some(ca) => ca.check(info) == AddressCheck::Proven,
            None => false,
        };
        ensure!(
            is_accepted || proves_itself,
            "the bytes that were given for {path} do not fit its content address"
        );
        // Serving the `$cas` takes these bytes again.
        let min_free = self.parts.settings.config().cache.min_free.0;
        if self.parts.nix.real(path).symlink_metadata().is_err() && self.disk_cache.make_space(min_free) {
            self.disk_cache.put(contents.blanked_hash, info, spooled.path());
        }
        self.learn(&Computed::new(contents, proves_itself), &mut progress.memo)?;
        ensure!(self.take_closed(path, progress)?, "the verdict on {path} has just changed; run this again");
        Ok(())
    }
}
