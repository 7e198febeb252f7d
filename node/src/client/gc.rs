//! Releasing this node's garbage collector roots. Nix does the collecting, and logs are not touched.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use attest_protocol::nix::StorePath;
use serde::Serialize;

use super::{Client, NotRunning};
use crate::{
    aliases, calls,
    home::Home,
    roots::{self, Kept, Root},
};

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
        let (nix, list) = (self.nix()?, |home: &Home| roots::list(&home.data("roots"), &FOLDERS));
        let mut roots = Vec::from_iter(homes.iter().flat_map(list));
        roots.sort_by_key(|root| std::cmp::Reverse(root.made));
        let mut kept = Kept::among(&nix, roots.iter().map(|root| root.path.clone()).collect())?;
        let (mut report, mut full) = (GcReport::default(), false);
        for Root { made, link, path } in &roots {
            let old = options.older_than.is_some_and(|age| made.elapsed().unwrap_or_default() >= age);
            full = full || (!old && !kept.add(&[path], options.max_size.unwrap_or(u64::MAX)));
            if full || old || !kept.is_in_store(path) {
                report.released.push(path.clone());
                if !options.dry_run {
                    let home = homes.iter().find(|home| link.starts_with(home.path())).unwrap_or(&self.home);
                    home.as_owner(|| Ok(fs::remove_file(link)?))
                        .with_context(|| format!("cannot remove {}", link.display()))?;
                }
            } else {
                (report.kept, report.kept_bytes) = (report.kept + 1, kept.bytes);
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
