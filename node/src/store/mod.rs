//! The intensional store and the caches, as commands use them.
//!
//! Nix is run by the calling process, with its privileges. The node only says what is accepted,
//! and serves it.

mod build;
mod fetch;
mod gc;
mod tuning;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail};
use attest_protocol::{
    log::Hash,
    nix::{PathInfo, StorePath},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

pub use self::{
    build::{BuildFailed, BuildOptions, BuildReport, How, Step},
    gc::{GcOptions, GcReport},
    tuning::{CacheKind, Tuning},
};
pub use crate::cache::{CacheStats, Caches};
use crate::{contents, control::Desk, limits, pipe::blocking};

/// How often what is known of collected paths is forgotten.
const SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Accepted(Vec<StorePath>),
    Derivation(StorePath),
    Offered(Vec<StorePath>),
    Trouble(Vec<StorePath>),
    Sweep,
    Stats,
    Reset,
    ClearCold,
    Pin(StorePath),
    Unpin(StorePath),
}

/// An accepted output, as an intensional build needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Accepted {
    cas: StorePath,
    blanked: Hash,
    /// The `$cas` of every input that any of its builders used.
    inputs: BTreeSet<StorePath>,
}

/// As much of a closure as the node serves.
#[derive(Debug, Serialize, Deserialize)]
struct Offered {
    served: Vec<PathInfo>,
    refused: Vec<StorePath>,
}

pub(crate) fn start(desk: &Arc<Desk>) {
    tokio::spawn(desk.reporter.cache.clone().submit_demanded(desk.requests.clone()));
    let desk = desk.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            if let Err(error) = answer(&desk, Call::Sweep).await {
                tracing::warn!("{error:#}");
            }
        }
    });
}

pub(crate) async fn answer(desk: &Arc<Desk>, call: Call) -> Result<Value> {
    let (desk, cache) = (desk.clone(), desk.reporter.cache.clone());
    if let Call::Pin(path) = call {
        return cache.pin(path).await.map(|()| Value::Null);
    }
    blocking(move || {
        match call {
            Call::Accepted(outs) => return Ok(to_value(obtainable(&desk, &outs)?)?),
            Call::Derivation(target) => return Ok(to_value(desk.reporter.derivation_of(&target)?)?),
            Call::Offered(paths) => return Ok(to_value(offered(&desk, paths)?)?),
            Call::Trouble(paths) => {
                return Ok(to_value(paths.iter().find_map(|path| cache.trouble(path.digest())))?);
            }
            Call::Sweep => {
                contents::forget_collected(&desk.reporter.nix, desk.reporter.book.storage())?;
                build::forget_collected(&desk.home, &desk.reporter.nix)?;
            }
            Call::Stats | Call::Pin(_) => cache.configure(),
            Call::Reset => cache.reset(),
            Call::ClearCold => cache.sweep(true),
            Call::Unpin(path) => cache.unpin(&path)?,
        }
        Ok(to_value(cache.stats())?)
    })
    .await
}

/// Fails if a closure holds a result of `--assume-agnostic`, which no one may vouch for.
pub(crate) fn refuse_derived<'a>(
    roots: &Path,
    closure: impl IntoIterator<Item = &'a StorePath>,
) -> Result<()> {
    let marks = roots.join(build::DERIVED);
    match closure
        .into_iter()
        .take_while(|_| marks.exists())
        .find(|path| marks.join(path.base_name()).exists())
    {
        Some(path) => {
            bail!("{path} was derived by --assume-agnostic, not built; run `attest build` without the flag")
        }
        None => Ok(()),
    }
}

/// The accepted results, but for those that refer to a path that is neither served nor in the store.
fn obtainable(desk: &Desk, outs: &[StorePath]) -> Result<Vec<Option<Accepted>>> {
    let results = outs.iter().map(|out| accepted(desk, out)).collect::<Result<Vec<_>>>()?;
    let Offered { served, refused } =
        offered(desk, results.iter().flatten().map(|it| it.cas.clone()).collect())?;
    let mut referrers: HashMap<&StorePath, Vec<&StorePath>> = HashMap::new();
    for info in &served {
        info.dependencies().for_each(|path| referrers.entry(path).or_default().push(&info.path));
    }
    let missing = desk.reporter.nix.missing(&refused)?;
    let (mut next, mut lacking) = (Vec::from_iter(&missing), HashSet::new());
    while let Some(path) = next.pop() {
        lacking.insert(path);
        next.extend(referrers.remove(path).into_iter().flatten());
    }
    Ok(results.into_iter().map(|result| result.filter(|it| !lacking.contains(&it.cas))).collect())
}

fn accepted(desk: &Desk, out: &StorePath) -> Result<Option<Accepted>> {
    let Some(found) =
        desk.reporter.cache.servable(out.digest())?.filter(|found| found.contents().out() == out)
    else {
        return Ok(None);
    };
    desk.reporter.book.read(|trust, storage| {
        Ok(trust.verdict(out, storage)?.accepted().map(|tally| {
            let used = tally.votes().iter().map(|(_, vote)| vote.attestation());
            let inputs =
                used.flat_map(|used| used.inputs.iter().chain(&used.leaves)).map(|input| input.cas());
            Accepted {
                cas: found.contents().path.cas(),
                blanked: found.contents().blanked_hash,
                inputs: inputs.collect(),
            }
        }))
    })
}

fn offered(desk: &Desk, mut next: Vec<StorePath>) -> Result<Offered> {
    let (mut seen, mut offered) = (BTreeSet::new(), Offered { served: Vec::new(), refused: Vec::new() });
    while let Some(path) = next.pop() {
        anyhow::ensure!(
            seen.len() < limits::CLOSURE_PATHS,
            "the closure is over the limit of {} paths",
            limits::CLOSURE_PATHS
        );
        if seen.insert(path.clone()) {
            match desk.reporter.cache.servable(path.digest())?.filter(|found| found.info().path == path) {
                Some(found) => {
                    next.extend(found.info().dependencies().filter(|path| !seen.contains(*path)).cloned());
                    offered.served.push(found.info().clone());
                }
                None => offered.refused.push(path),
            }
        }
    }
    Ok(offered)
}

impl crate::Client {
    fn ask<T: serde::de::DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.call(&crate::control::Call::Store(call))
    }

    fn nix(&self) -> Result<crate::nix::Nix> {
        crate::nix::Nix::new(self.home.config()?.nix.store.as_deref())
    }
}
