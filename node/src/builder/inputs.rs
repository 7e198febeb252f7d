//! Getting a derivation's inputs into the store. All of it blocks.
//!
//! That a dependency could not be attested does not mean that it cannot be had. So each input is looked
//! for in the store and at the substituters, and a fixed output also wherever the caller can find it.
//! Only what is left is built, unless that is known to fail or would leave the sandbox.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    path::Path,
};

use anyhow::{Result, bail};
use attest_protocol::{
    limits::LOG_TAIL_BYTES,
    nix::{Derivation, StorePath},
    text,
};
use parking_lot::Mutex;

use super::context::Context;
use crate::{
    base::files::Scratch,
    nix::{Mode, is_machine_fault},
};

/// The derivations of one request or one check whose builds have failed.
pub(crate) type Failed = Mutex<BTreeSet<StorePath>>;

/// Where inputs come from, besides Nix.
pub(crate) struct Supply<'a> {
    pub failed: &'a Failed,
    /// Tries to put a fixed-output derivation's output into the store, rooted at a link.
    pub fixed: &'a dyn Fn(&Derivation, &Path) -> bool,
}

/// An input could not be had, so the build never ran.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct Blocked {
    pub reason: String,
    pub log_tail: String,
}

#[derive(Default)]
pub(super) struct Obtained {
    pub any_floats: bool,
    /// The ordinary derivations whose every output was built on this machine just now, if there is a witness.
    pub built: Vec<Derivation>,
}

/// Makes the inputs valid, and roots them in `work`.
pub(super) fn obtain(
    context: &Context,
    supply: &Supply,
    derivation: &Derivation,
    work: &Path,
) -> Result<Obtained> {
    let (nix, mut needed) = (context.nix, Vec::from_iter(derivation.input_derivations()));
    if needed.is_empty() {
        return Ok(Obtained::default());
    }
    let mut built = find(context, supply, derivation, work)?;
    if built.is_empty() && root_present(context, &needed, &work.join("input"))? {
        return Ok(Obtained::default());
    }
    let outs = |input: &Derivation| Vec::from_iter(input.outputs().filter_map(|(_, out)| out));
    built.retain(|input| context.witness.is_some() && !floats(input) && input.fixed_address().is_none());
    // Nix keeps the outputs of a split package that it has, and throws their rebuilds away.
    let absent = nix.missing(&Vec::from_iter(built.iter().flat_map(outs)))?;
    built.retain(|input| outs(input).iter().all(|out| absent.contains(out)));
    for (input, outputs) in &mut needed {
        // Nix 2.8 fails when it is asked for only some of a floating derivation's outputs.
        if floats(&nix.derivation(input)?) {
            outputs.clear();
        }
    }
    let ran = nix.realise(&needed, Mode::Obtain, &work.join("input"), work, context.timeout)?;
    if let Some(error) = ran.error {
        let failed = Vec::from_iter(ran.built.iter().filter(|drv| error.contains(&drv.to_string())).cloned());
        let may_download =
            failed.iter().filter_map(|drv| nix.derivation(drv).ok()).any(|it| it.fixed_address().is_some());
        if !ran.built.is_empty() && is_machine_fault(&error, &ran.log, may_download) {
            bail!(machine_fault(&error, &ran.log));
        }
        supply.failed.lock().extend(failed);
        let log_tail = text::tail(&ran.log, LOG_TAIL_BYTES).to_owned();
        bail!(Blocked { reason: format!("a dependency failed: {error}"), log_tail });
    }
    built.retain(|input| ran.built.contains(input.path()));
    Ok(Obtained { any_floats: needed.iter().any(|(_, outputs)| outputs.is_empty()), built })
}

/// Roots inputs that are all in the store, which takes no run of Nix's builder. Returns whether they were.
fn root_present(context: &Context, needed: &[(StorePath, Vec<&str>)], link: &Path) -> Result<bool> {
    let mut outs = Vec::new();
    for (drv, names) in needed {
        let input = context.nix.derivation(drv)?;
        if floats(&input) || names.is_empty() {
            return Ok(false);
        }
        outs.extend(input.outputs().filter(|(name, _)| names.contains(name)).filter_map(|(_, out)| out));
    }
    // Rooting an output that is named like a derivation would build that.
    Ok(!outs.iter().any(StorePath::is_derivation) && context.nix.root(link, &outs).is_ok())
}

/// The reason for a build that counts for nothing. The cause is often only in the log.
pub(super) fn machine_fault(error: &str, log: &str) -> String {
    let last =
        log.lines().rfind(|line| !line.trim().is_empty()).map(|line| format!(" ({})", text::tail(line, 200)));
    format!(
        "the building machine is at fault, so this counts for nothing: {error}{}",
        last.unwrap_or_default()
    )
}

pub(super) fn floats(derivation: &Derivation) -> bool {
    derivation.outputs().any(|(_, path)| path.is_none())
}

/// Why a derivation must not be built here, if it asks to leave the sandbox.
pub(crate) fn escape(derivation: &Derivation) -> Option<String> {
    let attribute = derivation.sandbox_escape()?;
    Some(format!("{} asks to leave the sandbox, with {attribute}", derivation.path()))
}

/// The derivations below one that have to be built, since neither the store nor a substituter has their outputs.
pub(crate) fn lacking(context: &Context, supply: &Supply, top: &Derivation) -> Result<Vec<Derivation>> {
    find(context, supply, top, Scratch::new(context.scratch)?.path())
}

/// Goes down through the inputs that would have to be built, a level at a time, and returns them.
fn find(context: &Context, supply: &Supply, top: &Derivation, work: &Path) -> Result<Vec<Derivation>> {
    let (nix, mut to_build, mut seen) = (context.nix, vec![top.clone()], BTreeSet::new());
    let mut all = Vec::new();
    while !to_build.is_empty() {
        let mut level: BTreeMap<StorePath, BTreeSet<&str>> = BTreeMap::new();
        for (drv, names) in to_build.iter().flat_map(Derivation::input_derivations) {
            if !seen.contains(&drv) {
                level.entry(drv).or_default().extend(names);
            }
        }
        let mut inputs = HashMap::new();
        for (drv, names) in level {
            let input = nix.derivation(&drv)?;
            let outs =
                Vec::from_iter(input.outputs().filter(|(name, _)| names.contains(name)).map(|(_, out)| out));
            inputs.insert(drv, (input, outs));
        }
        let missing =
            nix.try_substitute(&Vec::from_iter(inputs.values().flat_map(|it| &it.1).flatten().cloned()))?;
        inputs.retain(|_, (_, outs)| {
            outs.iter().any(|out| out.as_ref().is_none_or(|out| missing.contains(out)))
        });
        to_build = Vec::new();
        for (drv, (input, _)) in BTreeMap::from_iter(inputs) {
            seen.insert(drv.clone());
            if input.fixed_address().is_some() && (supply.fixed)(&input, &work.join(drv.digest().to_string()))
            {
                continue;
            }
            if let Some(reason) = escape(&input) {
                bail!(reason);
            }
            if supply.failed.lock().contains(&drv) {
                bail!(Blocked { reason: format!("its dependency {drv} failed"), log_tail: String::new() });
            }
            to_build.push(input);
        }
        all.extend(to_build.iter().cloned());
    }
    Ok(all)
}
