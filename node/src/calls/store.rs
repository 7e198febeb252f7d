//! The intensional store and the caches, as commands use them.
//!
//! Nix is run by the calling process, with its privileges. The node only says what is accepted,
//! and serves it.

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

use crate::{
    base::{blocking, limits},
    client::{DERIVED, forget_collected},
    contents,
    nars::Backing,
    serve::Desk,
};

/// How often what is known of collected paths is forgotten.
const SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Accepted(Vec<StorePath>),
    /// The `$cas` of each, computed where no quorum gave one.
    Address(Vec<StorePath>),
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
pub(crate) struct Accepted {
    pub cas: StorePath,
    pub blanked: Hash,
    /// The `$cas` of every input that any of its builders used.
    pub inputs: BTreeSet<StorePath>,
}

/// As much of a closure as the node serves.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offered {
    pub served: Vec<PathInfo>,
    pub refused: Vec<StorePath>,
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
    let call = match call {
        Call::Pin(path) => return cache.pin(path).await.map(|()| Value::Null),
        Call::Address(outs) => return Ok(to_value(address(&desk, outs).await?)?),
        other => other,
    };
    blocking(move || {
        match call {
            Call::Accepted(outs) => return Ok(to_value(obtainable(&desk, &outs)?)?),
            Call::Derivation(target) => return Ok(to_value(desk.reporter.derivation_of(&target)?)?),
            Call::Offered(paths) => return Ok(to_value(offered(&desk, paths)?)?),
            Call::Trouble(paths) => {
                return Ok(to_value(paths.iter().find_map(|path| cache.trouble(path.digest())))?);
            }
            Call::Sweep => {
                contents::forget_collected(&desk.reporter.nix, desk.reporter.logs.db())?;
                forget_collected(&desk.home, &desk.reporter.nix)?;
                cache.forget_outdated()?;
            }
            Call::Stats | Call::Pin(_) | Call::Address(_) => cache.configure(),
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
    let marks = roots.join(DERIVED);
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
    let Some(contents) = desk.reporter.cache.contents(out)? else { return Ok(None) };
    desk.reporter.logs.read(|trust, db| {
        let verdict = trust.verdict(out, db)?;
        let agreed =
            verdict.accepted().filter(|tally| *tally.contents() == contents).map(|tally| tally.votes());
        Ok(agreed.or(verdict.accepted_bytes().map(|result| result.built())).map(|builds| {
            let used = builds.iter().map(|(_, vote)| vote.attestation());
            let inputs =
                used.flat_map(|used| used.inputs.iter().chain(&used.leaves)).map(|input| input.cas());
            Accepted { cas: contents.path.cas(), blanked: contents.blanked_hash, inputs: inputs.collect() }
        }))
    })
}

/// The `$cas` of each output, or `None` for one that is not accepted.
async fn address(desk: &Arc<Desk>, outs: Vec<StorePath>) -> Result<Vec<Option<StorePath>>> {
    let mut all = Vec::new();
    for out in outs {
        let look = |desk: Arc<Desk>, out: StorePath| {
            blocking(move || {
                let (cache, voters) = (&desk.reporter.cache, &desk.reporter.voters);
                voters.consult(std::slice::from_ref(&out))?;
                let is_accepted =
                    cache.servable_path(&out)?.is_some_and(|it| it.backing() == Backing::Quorum);
                let cas = cache.contents(&out)?.map(|contents| contents.path.cas());
                // A quorum may have built on other dependencies than those that are accepted here.
                let is_whole =
                    cas.is_some() && offered(&desk, Vec::from_iter(cas.clone()))?.refused.is_empty();
                anyhow::Ok((cas, is_accepted && !is_whole))
            })
        };
        all.push(match look(desk.clone(), out.clone()).await? {
            (cas, false) => cas,
            (agreed, true) => match desk.reporter.cache.address(out.clone()).await {
                Ok(()) => look(desk.clone(), out).await?.0,
                Err(error) => Some(agreed.ok_or(error)?),
            },
        });
    }
    Ok(all)
}

fn offered(desk: &Desk, mut next: Vec<StorePath>) -> Result<Offered> {
    let (mut seen, mut offered) = (BTreeSet::new(), Offered { served: Vec::new(), refused: Vec::new() });
    while !next.is_empty() {
        next.retain(|path| seen.insert(path.clone()));
        let most = limits::CLOSURE_PATHS;
        anyhow::ensure!(seen.len() <= most, "the closure is over the limit of {most} paths");
        let (cache, mut level, mut open) = (&desk.reporter.cache, Vec::new(), Vec::new());
        for path in std::mem::take(&mut next) {
            let accepted = cache.servable_path(&path)?.filter(|it| it.backing() == Backing::Quorum);
            open.extend(accepted.is_none().then(|| path.clone()));
            level.push((path, accepted));
        }
        // Those with a quorum are asked about when Nix asks for them, unless they are a computed `$cas`.
        desk.reporter.voters.consult(&open)?;
        for (path, accepted) in level {
            let found = if accepted.is_some() { accepted } else { cache.servable_path(&path)? };
            match found {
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
    pub(crate) fn ask<T: serde::de::DeserializeOwned>(&self, call: Call) -> Result<T> {
        self.call(&crate::calls::Call::Store(call))
    }

    pub(crate) fn nix(&self) -> Result<crate::nix::Nix> {
        crate::nix::Nix::new(self.home.config()?.nix.store.as_deref())
    }
}
