//! Taking a release into the backlog, and keeping its derivations from the garbage collector.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};
use attest_protocol::nix::StorePath;

use super::{Backlog, Deferred};
use crate::{
    base::{clock, files, random},
    client::Client,
    nix::Spool,
    serve::Desk,
};

/// Bytes in a list of targets: some 500,000 store paths.
const LIST_BYTES: u64 = 32 << 20;

/// Returns how many derivations were added, and how many are attested already. Blocks.
pub(crate) fn add(desk: &Desk, targets: &[StorePath], whole_closure: bool) -> Result<(usize, usize)> {
    let nix = &desk.reporter.nix;
    let drvs =
        targets.iter().map(|target| desk.reporter.derivation_of(target)).collect::<Result<Vec<_>>>()?;
    if let Some(missing) = nix.missing(&drvs)?.first() {
        bail!(
            "{missing} is not in this node's Nix store; instantiate it there, or name it with -f FILE ATTR"
        );
    }
    let (closure, named) = (nix.closure(&drvs)?, HashSet::<_>::from_iter(&drvs));
    let wanted = closure.iter().map(|info| &info.path);
    let wanted = wanted.filter(|path| path.is_derivation() && (whole_closure || named.contains(path)));
    let (release, now, mut items, mut attested) = (hex::encode(random::<8>()?), clock::now(), Vec::new(), 0);
    for (place, drv) in wanted.enumerate() {
        let item = Deferred::new(desk, drv.clone(), Some(release.clone()), (now, place))?;
        if item.is_attested(desk)? { attested += 1 } else { items.push(item) }
    }
    // Held from here, so that a sweep cannot take the root before its derivations are in.
    let backlog = Backlog::open(desk);
    files::make_private(&roots(desk))?;
    let spool = Spool::for_checked(&desk.home.data("tmp"))?;
    nix.import(&spool, &closure, &roots(desk).join(release))?;
    let added = backlog.add(&items);
    sweep(desk, &backlog).and(added).map(|()| (items.len(), attested))
}

/// Removes the roots of releases that have nothing left to do. Blocks.
pub(super) fn sweep(desk: &Desk, backlog: &Backlog) -> Result<()> {
    if fs::read_dir(roots(desk)).is_ok_and(|mut found| found.next().is_some()) {
        let open: HashSet<_> = backlog.all()?.into_iter().filter_map(|item| item.release).collect();
        files::remove_all_but(&roots(desk), &Vec::from_iter(open.iter().map(|name| roots(desk).join(name))))?;
    }
    Ok(())
}

fn roots(desk: &Desk) -> PathBuf {
    desk.home.data("roots").join("releases")
}

impl Client {
    /// The targets in a file, one to a line. Empty lines and those that start with `#` are passed over.
    pub fn read_targets(file: &Path) -> Result<Vec<String>> {
        let text = attest_protocol::text::decode_file(&files::read(file, LIST_BYTES)?);
        let text = text.map_err(|error| files::locate(file, &error))?;
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        Ok(lines.map(str::to_owned).collect())
    }
}
