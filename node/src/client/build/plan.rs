//! Finding where a build starts: from the target down, until a result is known or Nix has one.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;
use attest_protocol::{
    nix::{Derivation, StorePath},
    trust::Status,
};

use super::step::{Run, outs};
use crate::{
    aliases::{Alias, Made, Outputs, STORED},
    calls,
    client::Client,
};

/// Derivations, each with the names of the outputs that are used.
type Wanted<'a> = BTreeMap<&'a StorePath, BTreeSet<&'a str>>;

impl Client {
    /// The derivations whose results are needed: the target, and the inputs of those that may have to be built.
    pub(super) fn plan<'a>(
        &self,
        run: &mut Run<'a>,
        order: &'a [Derivation],
        target: &StorePath,
    ) -> Result<HashSet<StorePath>> {
        let all = Vec::from_iter(order.iter().flat_map(outs));
        let mut present = HashSet::from_iter(run.nix.present(all)?);
        let (mut wanted, mut level, mut open) = (Wanted::new(), Wanted::new(), HashSet::new());
        level.extend(
            order
                .iter()
                .filter(|it| it.path() == target)
                .map(|it| (it.path(), it.outputs().map(|(name, _)| name).collect())),
        );
        while !level.is_empty() {
            level.iter().for_each(|(drv, names)| wanted.entry(drv).or_default().extend(names));
            let mut lacking = Vec::from_iter(level.keys().map(|drv| run.derivations[drv]));
            let lacks = |derivation: &Derivation, present: &HashSet<_>| {
                !has_all(derivation, &wanted[derivation.path()], present)
            };
            lacking.retain(|it| {
                !open.contains(it.path()) && !run.is_known_unresolved(it) && lacks(it, &present)
            });
            lacking.retain(|it| !self.is_accepted(run, it));
            let asked = Vec::from_iter(lacking.iter().flat_map(|it| paths(it, &wanted[it.path()])).flatten());
            if run.dry_run {
                let to_be_had =
                    &run.nix.substitutable(&asked)?.into_iter().collect::<HashSet<_>>() | &present;
                run.to_fetch
                    .extend(lacking.extract_if(.., |it| !lacks(it, &to_be_had)).map(|it| it.path().clone()));
            } else {
                let missing = run.nix.try_substitute(&asked)?;
                present.extend(asked.into_iter().filter(|out| !missing.contains(out)));
                run.to_fetch
                    .extend(lacking.extract_if(.., |it| !lacks(it, &present)).map(|it| it.path().clone()));
            }
            level = Wanted::new();
            for derivation in lacking {
                open.insert(derivation.path().clone());
                run.to_fetch.remove(derivation.path());
                for (input, names) in derivation.input_derivations() {
                    level.entry(run.derivations[&input].path()).or_default().extend(names);
                }
            }
        }
        let needed = HashSet::from_iter(wanted.keys().map(|drv| (*drv).clone()));
        wanted.retain(|drv, names| !open.contains(*drv) && has_all(run.derivations[drv], names, &present));
        *run.open.lock() = open;
        // With those below them, each can be resolved. A later build is then cut off at them.
        let below = with_inputs(run, order, wanted.clone(), &present);
        run.stored = run.take_stored(&below, &present).or_else(|_| run.take_stored(&wanted, &present))?;
        Ok(needed)
    }

    /// Computing a `$cas` takes a download, so the node is asked for one only where it would save a build.
    /// Where the bytes cannot be had, the derivation is built as if it were not accepted.
    fn is_accepted(&self, run: &mut Run, derivation: &Derivation) -> bool {
        let outs = outs(derivation);
        if !run.online || outs.is_empty() {
            return false;
        }
        if run.dry_run {
            let is_whole = |it: &crate::verdicts::OutputReport| {
                it.status == Status::Accepted && it.unaccepted_references.is_empty()
            };
            let is_accepted = self.query(outs, false).is_ok_and(|results| results.iter().all(is_whole));
            run.to_fetch.extend(is_accepted.then(|| derivation.path().clone()));
            return is_accepted;
        }
        if self.call(calls::CasOf(outs.clone())).is_ok_and(|all| all.iter().all(Option::is_some)) {
            run.accepted.extend(self.accepted(&outs).unwrap_or_default());
        }
        run.is_known_unresolved(derivation)
    }
}

impl Run<'_> {
    /// Gives the outputs that the store has of these derivations their `$cas`, which is remembered.
    fn take_stored(
        &self,
        wanted: &Wanted,
        present: &HashSet<StorePath>,
    ) -> Result<HashMap<StorePath, Outputs>> {
        let mut named = Vec::new();
        for derivation in
            wanted.keys().map(|drv| self.derivations[drv]).filter(|it| !self.is_known_unresolved(it))
        {
            let outputs = derivation.outputs().filter_map(|(name, out)| Some((name, out?)));
            named.extend(
                outputs
                    .filter(|(_, out)| present.contains(out))
                    .map(|(name, out)| (derivation.path(), name, out)),
            );
        }
        let infos = self.nix.infos(&Vec::from_iter(named.iter().map(|(.., out)| out.clone())))?;
        let key = |out: &StorePath| {
            format!(
                "{STORED}{}-{}",
                out.digest(),
                infos.get(out).map(|it| hex::encode(&it.nar_hash.0[..16])).unwrap_or_default()
            )
        };
        let earlier = |out: &StorePath| {
            self.aliases.get(&key(out))?.outputs.into_values().find(|made| self.has(&made.cas))
        };
        let mut made: HashMap<StorePath, Made> =
            named.iter().filter_map(|(.., out)| Some((out.clone(), earlier(out)?))).collect();
        let new =
            Vec::from_iter(named.iter().map(|(.., out)| out.clone()).filter(|out| !made.contains_key(out)));
        let converted = self.converter.convert(&self.nix.closure(&new)?, &[], &HashMap::new())?;
        let mut all = HashMap::<_, Outputs>::new();
        for (drv, name, out) in named {
            if let Some(new) = converted.get(&out).filter(|_| !made.contains_key(&out)) {
                self.remember(
                    &key(&out),
                    &Alias::new(drv, &Outputs::from([(name.to_owned(), new.clone())]), Vec::new()),
                )?;
                made.insert(out.clone(), new.clone());
            }
            all.entry(drv.clone())
                .or_default()
                .extend(made.get(&out).map(|made| (name.to_owned(), made.clone())));
        }
        Ok(all)
    }
}

/// Adds the inputs that the store has too, as far down as it has them.
fn with_inputs<'a>(
    run: &Run<'a>,
    order: &'a [Derivation],
    mut wanted: Wanted<'a>,
    present: &HashSet<StorePath>,
) -> Wanted<'a> {
    for derivation in order.iter().rev() {
        if wanted.contains_key(derivation.path()) && !run.is_known_unresolved(derivation) {
            for (input, names) in derivation.input_derivations() {
                let (input, names) = (run.derivations[&input], BTreeSet::from_iter(names));
                if has_all(input, &names, present) && !run.open.lock().contains(input.path()) {
                    wanted.entry(input.path()).or_default().extend(names);
                }
            }
        }
    }
    wanted
}

fn paths(derivation: &Derivation, names: &BTreeSet<&str>) -> Vec<Option<StorePath>> {
    derivation.outputs().filter(|(name, _)| names.contains(name)).map(|(_, out)| out).collect()
}

fn has_all(derivation: &Derivation, names: &BTreeSet<&str>, present: &HashSet<StorePath>) -> bool {
    paths(derivation, names).iter().all(|out| out.as_ref().is_some_and(|out| present.contains(out)))
}
