//! Having the node follow a flake, and reading its reports.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use attest_protocol::flake::{Reference, Selector};

use super::Client;
use crate::{
    base::files,
    builder::{
        NO_BUILDER,
        watch::{RevisionReport, Watch, WatchedFlake},
    },
    calls,
    home::hide_login,
};

/// Below a NixOS configuration, the system itself.
const TOPLEVEL: [&str; 4] = ["config", "system", "build", "toplevel"];

impl Client {
    /// Has the node look at a flake so often, and attest each new revision: all its packages, or with `FLAKE#ATTR`
    /// that and what it needs to run. With `closure`, it is all that they are built from. Returns the watch's name.
    pub fn watch(&self, target: &str, closure: bool, every: Duration) -> Result<String> {
        ensure!(self.config()?.builder.enabled, NO_BUILDER);
        ensure!(every >= Duration::from_secs(1), "--every takes a second or more");
        let (url, selector) = self.unlocked(target)?;
        if Reference::new(&url).stated()?.is_some_and(|pin| pin.rev.is_some() || pin.nar_hash.is_some()) {
            self.note(format!(
                "{} names one revision, so no other will come; name a branch",
                hide_login(&url)
            ));
        }
        self.call(calls::WatchFlake(Watch { url, selector, closure, every: every.as_secs() }))
    }

    /// Has the node stop that, and returns the names of the watches. A flake without an attribute means all of its.
    pub fn unwatch(&self, target: &str) -> Result<Vec<String>> {
        // A flake that is gone can no longer be looked up.
        self.call(calls::UnwatchFlakes(vec![target.trim().to_owned()])).or_else(|error| {
            let (url, selector) = self.unlocked(target).map_err(|_| error)?;
            let name = if target.contains('#') { format!("{}#{selector}", hide_login(&url)) } else { url };
            self.call(calls::UnwatchFlakes(vec![name]))
        })
    }

    /// The flakes that are watched, or have reports.
    pub fn watched(&self) -> Result<Vec<WatchedFlake>> {
        self.call(calls::Watched)
    }

    /// The report on one revision of a flake.
    pub fn revision(&self, id: &str, number: u64) -> Result<RevisionReport> {
        self.call(calls::Revision { id: id.to_owned(), number })?
            .context("that revision has no report any more")
    }

    /// Writes all reports into a folder, as a static site. Returns how many they are.
    pub fn write_site(&self, folder: &Path) -> Result<usize> {
        let reports = Vec::from_iter(self.watched()?.into_iter().flat_map(|flake| flake.revisions));
        fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))?;
        // The index last, so that it links to nothing that is not there.
        for report in reports.iter().map(|it| Some((it.id.clone(), it.number))).chain([None]) {
            for (name, text) in self.call(calls::Site(report))? {
                files::replace(&folder.join(name), text.as_bytes(), 0o644)?;
            }
        }
        Ok(reports.len())
    }

    /// A reference that means the same to the node, which has no registry and another current folder.
    fn unlocked(&self, target: &str) -> Result<(String, Selector)> {
        let (flake, attribute) = target.trim().split_once('#').unwrap_or((target.trim(), "*"));
        let mut selector = Selector::parse(attribute)?;
        if matches!(&selector.path.0[..], [set, _] if set == "nixosConfigurations") && !selector.all {
            selector.path.0.extend(TOPLEVEL.map(str::to_owned));
            selector.absolute = true;
        }
        let locked = self.nix()?.evaluator(&self.config()?.flakes).lock(flake);
        let locked = locked.with_context(|| format!("cannot fetch the flake {}", hide_login(flake)))?;
        if let Err(reason) = locked.pin {
            self.note(format!("{} {reason}, so it cannot be attested as it is", hide_login(flake)));
        }
        let is_whole =
            flake.contains(':') && !flake.starts_with("flake:") && Reference::new(flake).is_remote();
        let url = if is_whole { flake } else { locked.metadata["resolvedUrl"].as_str().unwrap_or(flake) };
        Ok((url.to_owned(), selector))
    }
}
