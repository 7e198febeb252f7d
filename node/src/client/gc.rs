//! Releasing this node's garbage collector roots. Nix does the collecting, and logs are not touched.

use std::{
    collections::HashSet,
    fs,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use attest_protocol::nix::StorePath;
use serde::Serialize;

use super::{Client, NotRunning};
use crate::{aliases, calls, home::Home};

/// Roots of open requests are not among them: those go when their request ends.
const FOLDERS: [&str; 3] = ["outputs", "fetched", "built"];

/// Which roots to release.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct GcOptions {
    /// Those at least this old.
    pub older_than: Option<Duration>,
    /// The oldest, until the closures of the rest have at most this many NAR bytes.
    pub max_size: Option<u64>,
    /// Only report.
    pub dry_run: bool,
}

/// What was released.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct GcReport {
    /// The paths that attest no longer keeps.
    pub released: Vec<StorePath>,
    /// How many roots are left.
    pub kept: usize,
    /// The NAR bytes of their closures.
    pub kept_bytes: u64,
    /// Aliases that were forgotten because Nix has collected their `$cas`.
    pub aliases_forgotten: usize,
}

impl Client {
    /// Releases roots, with the node running or not. Other users than the owner release their own, and root both.
    pub fn gc(&self, options: &GcOptions) -> Result<GcReport> {
        let mut homes = vec![self.home.workspace()?];
        homes.extend(
            (!self.home.is_closed() && homes[0].path() != self.home.path()).then(|| self.home.clone()),
        );
        let (nix, mut roots) = (self.nix()?, Vec::from_iter(homes.iter().flat_map(roots)));
        roots.sort_by_key(|(made, ..)| std::cmp::Reverse(*made));
        let paths: Vec<_> = roots.iter().map(|(.., path)| path.clone()).collect();
        let gone = nix.missing(&paths)?;
        let closure = nix.closure(&Vec::from_iter(paths.into_iter().filter(|path| !gone.contains(path))))?;
        let infos: std::collections::HashMap<_, _> = closure.iter().map(|info| (&info.path, info)).collect();

        let (mut report, mut kept, mut full) = (GcReport::default(), HashSet::new(), false);
        for (made, link, path) in &roots {
            let (mut added, mut next, mut bytes) = (HashSet::new(), vec![path], report.kept_bytes);
            while let Some(path) = next.pop().filter(|_| !full) {
                if let Some(info) = infos.get(path).filter(|_| !kept.contains(path) && added.insert(path)) {
                    bytes += info.nar_size;
                    next.extend(info.dependencies());
                }
            }
            full |= options.max_size.is_some_and(|limit| bytes > limit);
            let old = options.older_than.is_some_and(|age| made.elapsed().unwrap_or_default() >= age);
            if full || old || gone.contains(path) {
                report.released.push(path.clone());
                if !options.dry_run {
                    let home = homes.iter().find(|home| link.starts_with(home.path())).unwrap_or(&self.home);
                    home.as_owner(|| Ok(fs::remove_file(link)?))
                        .with_context(|| format!("cannot remove {}", link.display()))?;
                }
            } else {
                kept.extend(added);
                (report.kept, report.kept_bytes) = (report.kept + 1, bytes);
            }
        }
        if !options.dry_run {
            for home in &homes {
                report.aliases_forgotten += home.as_owner(|| aliases::forget_collected(home, &nix))?;
            }
        }
        if !options.dry_run && !self.home.is_closed() {
            match self.call(calls::Sweep) {
                Err(error) if !error.is::<NotRunning>() => return Err(error),
                _ => {}
            }
        }
        Ok(report)
    }
}

/// Each root with the time that it was made, and what it keeps.
fn roots(home: &Home) -> Vec<(SystemTime, PathBuf, StorePath)> {
    let folders = FOLDERS.iter().filter_map(|folder| fs::read_dir(home.data("roots").join(folder)).ok());
    let root = |link: PathBuf| {
        let path = link.read_link().ok()?.to_str()?.parse().ok()?;
        Some((link.symlink_metadata().ok()?.modified().ok()?, link, path))
    };
    folders.flatten().filter_map(|entry| root(entry.ok()?.path())).collect()
}
