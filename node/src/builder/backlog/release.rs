//! Taking a release into the backlog, and keeping its derivations from the garbage collector.

use std::{collections::HashSet, fs, path::PathBuf};

use anyhow::{Result, bail};
use attest_protocol::nix::StorePath;

use super::{Backlog, Deferred, Items};
use crate::base::{clock, files, random};

/// Returns how many derivations were added, and how many are attested already. Blocks.
pub(crate) fn add(backlog: &Backlog, drvs: &[StorePath], whole_closure: bool) -> Result<(usize, usize)> {
    let nix = &backlog.parts.nix.in_sessions();
    if let Some(missing) = nix.missing(drvs)?.first() {
        bail!(
            "{missing} is not in this node's Nix store; instantiate it there, or name it with -f FILE ATTR"
        );
    }
    let (closure, named) = (nix.closure(drvs)?, HashSet::<_>::from_iter(drvs));
    let wanted = closure.iter().map(|info| &info.path);
    let wanted = wanted.filter(|path| path.is_derivation() && (whole_closure || named.contains(path)));
    let (release, now, mut items, mut attested) = (hex::encode(random::<8>()?), clock::now(), Vec::new(), 0);
    for (place, drv) in wanted.enumerate() {
        let item = Deferred::new(&backlog.parts, drv.clone(), Some(release.clone()), (now, place))?;
        if item.is_attested(&backlog.parts)? { attested += 1 } else { items.push(item) }
    }
    // Held from here, so that a sweep cannot take the root before its derivations are in.
    let held = backlog.lock();
    files::make_private(&roots(backlog))?;
    nix.hold_closure(&closure, &roots(backlog).join(release), &backlog.parts.home.data("tmp"))?;
    let added = held.add(&items);
    backlog.added.notify_one();
    sweep(backlog, &held).and(added).map(|()| (items.len(), attested))
}

/// Removes the roots of releases that have nothing left to do. Blocks.
pub(super) fn sweep(backlog: &Backlog, held: &Items) -> Result<()> {
    if fs::read_dir(roots(backlog)).is_ok_and(|mut found| found.next().is_some()) {
        let open: HashSet<_> = held.all()?.into_iter().filter_map(|item| item.release).collect();
        files::remove_all_but(
            &roots(backlog),
            &Vec::from_iter(open.iter().map(|name| roots(backlog).join(name))),
        )?;
    }
    Ok(())
}

fn roots(backlog: &Backlog) -> PathBuf {
    backlog.parts.home.data("roots").join("releases")
}
