//! Changing the caches and mirrors of a node. Settings are written to `config.toml`, so they last.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::nix::StorePath;
use toml_edit::{Array, DocumentMut, TableLike, Value, value};

use super::{Client, NotRunning};
use crate::{
    base::files,
    calls::{self, Caches},
    home::{CacheUrl, Config, Home, comments},
    nix::Nix,
    upstream::{Http, Inspected},
};

/// One of the two caches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CacheKind {
    /// Signed replies; its budget is in entries.
    Narinfo,
    /// NARs on disk; its budget is in bytes.
    Nar,
}

/// One change to the `[cache]` settings.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Tuning {
    /// The request on which an item enters.
    Threshold(CacheKind, u32),
    /// What a cache may hold; 0 turns it off.
    Budget(CacheKind, u64),
    /// Takes NAR bytes from a binary cache.
    AddMirror(String),
    /// No longer does.
    RemoveMirror(String),
}

impl Client {
    /// The figures of both caches.
    pub fn cache_stats(&self) -> Result<Caches> {
        self.call(calls::CacheStats)
    }

    /// Empties both caches of all that is not pinned, and zeroes their figures.
    pub fn reset_caches(&self) -> Result<Caches> {
        self.call(calls::ResetCaches)
    }

    /// Drops the request counters, and the items that are not in use.
    pub fn clear_cold(&self) -> Result<Caches> {
        self.call(calls::ClearCold)
    }

    /// Keeps an accepted path in both caches, also over restarts.
    pub fn pin(&self, path: StorePath) -> Result<()> {
        self.call(calls::Pin(path))
    }

    /// Lets a pinned path be evicted again.
    pub fn unpin(&self, path: StorePath) -> Result<()> {
        self.call(calls::Unpin(path)).map(drop)
    }

    /// Changes settings, all or none. A running node has taken them up when this returns.
    pub fn tune(&self, changes: &[Tuning]) -> Result<()> {
        let running = || match self.cache_stats() {
            Err(error) if error.is::<NotRunning>() => Ok(None),
            stats => stats.map(Some),
        };
        let (now, home) = (running()?, &self.home);
        home.as_owner(|| write_tunings(home, changes, now.as_ref()))?;
        running().map(drop)
    }
}

impl Home {
    /// Asks a binary cache about itself, as this home's node would.
    pub fn inspect_cache(&self, url: &str) -> Result<Inspected> {
        Http::new(&nix_settings(), self).inspect(url)
    }
}

/// Asks a binary cache about itself, without credentials. A `?priority=` in the URL stands, as in Nix.
pub fn inspect(url: &str) -> Result<Inspected> {
    Http::anonymous(&nix_settings()).inspect(url)
}

/// Without Nix, the system's certificates do.
fn nix_settings() -> BTreeMap<String, String> {
    Nix::new(Some("auto")).and_then(|nix| nix.settings()).unwrap_or_default()
}

fn write_tunings(home: &Home, changes: &[Tuning], now: Option<&Caches>) -> Result<()> {
    let (path, _lock) = (home.config_file(), home.lock_edits()?);
    home.config()?;
    let mut file: DocumentMut = files::read_text(&path)?.parse()?;
    let cache = file
        .entry("cache")
        .or_insert(toml_edit::table())
        .as_table_like_mut()
        .context("`cache` is not a table")?;
    changes.iter().try_for_each(|change| change.apply(cache, now))?;
    let text = file.to_string();
    Config::parse(&text).map_err(|error| anyhow!("{} is unchanged: {}", path.display(), error.problem))?;
    files::replace(&path, text.as_bytes(), 0o644)?;
    let added = |change: &Tuning| {
        if let Tuning::AddMirror(url) = change { CacheUrl::try_from(url.clone()).ok() } else { None }
    };
    home.save_logins(&Vec::from_iter(changes.iter().filter_map(added)))
}

impl Tuning {
    fn apply(&self, cache: &mut dyn TableLike, now: Option<&Caches>) -> Result<()> {
        let mut set = |kind, setting, number: u64| {
            let name = format!("{}_{setting}", if kind == CacheKind::Nar { "nar" } else { "narinfo" });
            let (item, mut new) =
                (cache.entry(&name).or_insert(value(0)), Value::from(i64::try_from(number)?));
            item.as_value().iter().for_each(|old| *new.decor_mut() = old.decor().clone());
            *item = value(new);
            Ok(())
        };
        match self {
            Self::Threshold(kind, threshold) => set(*kind, "threshold", (*threshold).into()),
            Self::Budget(kind, budget) => {
                let pinned =
                    now.map_or(
                        0,
                        |now| if *kind == CacheKind::Nar { now.nar.pinned } else { now.narinfo.pinned },
                    );
                ensure!(
                    *budget == 0 || *budget >= pinned,
                    "pinned items take {pinned}, which is more; unpin some first"
                );
                set(*kind, "budget", *budget)
            }
            Self::AddMirror(url) | Self::RemoveMirror(url) => {
                let mirror = CacheUrl::try_from(url.clone())?;
                let mirrors = cache
                    .entry("mirrors")
                    .or_insert(value(Array::new()))
                    .as_array_mut()
                    .context("`mirrors` is not a list")?;
                let is_it = |listed: &Value| {
                    listed.as_str().and_then(|url| CacheUrl::try_from(url.to_owned()).ok()).as_ref()
                        == Some(&mirror)
                };
                let listed = mirrors.iter().any(is_it);
                if matches!(self, Self::RemoveMirror(_)) {
                    ensure!(listed, "{mirror} is not among the mirrors; see `attest mirror list`");
                    comments::remove(mirrors, is_it);
                } else if !listed {
                    comments::push(mirrors, mirror.to_string());
                }
                Ok(())
            }
        }
    }
}
