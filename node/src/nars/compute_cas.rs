//! Computing the `$cas` of outputs that are accepted on their own bytes only, dependencies first.

use std::{collections::HashMap, fs::File, io::BufReader, sync::Arc};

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
    Nars,
    nar::{self, Nar},
};
use crate::{base::blocking, verdicts::Wanted};

/// The `$cas` of the paths that are done, and what was read of their closures.
#[derive(Default)]
struct Progress {
    known: HashMap<StorePath, Mapping>,
    memo: CasMemo,
}

impl Nars {
    /// The `$cas` of each output, or `None` for one that is not accepted.
    pub(crate) async fn cas_of_each(
        self: &Arc<Self>,
        outs: Vec<StorePath>,
    ) -> Result<Vec<Option<StorePath>>> {
        let look = |out: StorePath| {
            let catalog = self.parts.catalog.clone();
            blocking(move || catalog.known_cas(&out))
        };
        let mut all = Vec::new();
        for out in outs {
            all.push(match look(out.clone()).await? {
                (cas, false) => cas,
                (agreed, true) => match self.address(out.clone()).await {
                    Ok(()) => look(out).await?.0,
                    Err(error) => Some(agreed.ok_or(error)?),
                },
            });
        }
        Ok(all)
    }

    /// Gives an accepted output's whole closure a `$cas`, fetching the bytes of each path that has none.
    async fn address(self: &Arc<Self>, out: StorePath) -> Result<()> {
        let this = self.clone();
        let (closure, mut progress) =
            (blocking(move || this.parts.catalog.accepted_closure(&out)).await?, Progress::default());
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
        self.parts.catalog.learn(&Computed::new(contents, proves_itself), &mut progress.memo)?;
        ensure!(self.take_closed(path, progress)?, "the verdict on {path} has just changed; run this again");
        Ok(())
    }
}
