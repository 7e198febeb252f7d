//! One derivation of an intensional build: find its result, or else make it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    limits::LOG_TAIL_BYTES,
    nix::{Derivation, Digest, Input, PathInfo, Resolution, StorePath},
    text,
};
use parking_lot::Mutex;

use super::{BuildFailed, How, convert::Converter};
use crate::{
    aliases::{Alias, Aliases, Made, Outputs, SHAPE},
    base::files::Scratch,
    calls,
    client::Client,
    home::Home,
    nix::{Mode, Nix},
    verdicts::Accepted,
};

type Inputs = BTreeMap<Input, Made>;

/// What all steps of one build share.
pub(super) struct Run<'a> {
    pub home: &'a Home,
    pub nix: &'a Nix,
    pub aliases: Aliases,
    pub converter: Converter<'a>,
    pub sources: HashMap<StorePath, Made>,
    pub derivations: HashMap<&'a StorePath, &'a Derivation>,
    /// The accepted ones among the outputs of the derivations as they were evaluated.
    pub accepted: HashMap<StorePath, Accepted>,
    /// The `$cas` of the outputs that Nix had, or has substituted, of derivations as they were evaluated.
    pub stored: HashMap<StorePath, Outputs>,
    /// The derivations whose outputs had to be downloaded, or in a dry run would be.
    pub to_fetch: HashSet<StorePath>,
    /// The derivations that may still have to be built.
    pub open: Mutex<HashSet<StorePath>>,
    pub announce: &'a (dyn Fn(&StorePath, usize) + Sync),
    pub dry_run: bool,
    pub timeout: Duration,
    pub assume_agnostic: bool,
    pub online: bool,
    pub work: &'a Path,
}

pub(super) struct Finished {
    /// `None` if only a real run would show them.
    pub outputs: Option<Outputs>,
    pub resolved: Option<StorePath>,
    pub how: How,
}

impl Run<'_> {
    /// Whether a derivation's result can be had without its inputs.
    pub(super) fn is_known_unresolved(&self, derivation: &Derivation) -> bool {
        let fixed = derivation.fixed_address().is_some();
        taken(derivation, |out| self.accepted.get(out).cloned()).is_some()
            || (fixed
                && (outs(derivation).iter().all(|out| self.has(out))
                    || self.local(derivation, derivation).is_some()))
    }

    /// The result of each input, or `None` if one was not needed and is not known.
    pub(super) fn inputs(
        &self,
        derivation: &Derivation,
        results: &HashMap<StorePath, Outputs>,
    ) -> Result<Option<Inputs>> {
        let mut inputs = Inputs::new();
        for source in derivation.sources() {
            let made = self.sources.get(&source).with_context(|| {
                format!("{} uses a .drv file as a source, so it cannot be resolved", derivation.path())
            })?;
            inputs.insert(Input::Path(source), made.clone());
        }
        for (drv, names) in derivation.input_derivations() {
            let (Some(outputs), Some(input)) = (results.get(&drv), self.derivations.get(&drv)) else {
                return Ok(None);
            };
            for (name, out) in input.outputs().filter(|(name, _)| names.contains(name)) {
                // The store may have only some outputs of an input that is not needed.
                let Some(made) = outputs.get(name) else { return Ok(None) };
                inputs.insert(
                    out.map_or_else(|| Input::Floating(drv.clone(), name.to_owned()), Input::Path),
                    made.clone(),
                );
            }
        }
        Ok(Some(inputs))
    }

    /// A derivation that is not `needed` is only looked up, so that those above it can be resolved.
    pub(super) fn step(
        &self,
        original: &Derivation,
        inputs: Option<Inputs>,
        needed: bool,
    ) -> Result<Option<Finished>> {
        let paths =
            |inputs: &Inputs| inputs.iter().map(|(input, made)| (input.clone(), made.cas.clone())).collect();
        let resolved = inputs
            .as_ref()
            .map(|inputs| original.resolve(&paths(inputs), Resolution::Ordinary))
            .transpose()?;
        let path = resolved.as_ref().map(|resolved| resolved.path().clone());
        let finish =
            |(outputs, how)| Ok(Some(Finished { outputs: Some(outputs), resolved: path.clone(), how }));
        let fetched_or = |how| if self.to_fetch.contains(original.path()) { How::Fetched } else { how };
        // A fixed output is the same whatever its inputs.
        let fixed = original.fixed_address().map(|_| original);
        let found = match fixed.or(resolved.as_ref()).and_then(|subject| self.local(original, subject)) {
            None => self.network(original, resolved.as_ref())?,
            local => local,
        };
        if let Some((mut outputs, how)) = found {
            // A real build of guessed inputs is still a guess at this derivation.
            let guessed = fixed.is_none() && inputs.iter().flatten().any(|(_, made)| made.derived);
            outputs.values_mut().for_each(|made| made.derived |= guessed);
            for made in outputs.values().filter(|made| !made.derived && !self.dry_run) {
                self.aliases.mark(&made.cas, false)?;
            }
            return finish((outputs, how));
        }
        if let Some(outputs) = self.stored.get(original.path()) {
            let is_real = inputs.iter().flatten().all(|(_, made)| !made.derived);
            if let Some(resolved) = resolved.filter(|it| is_real && it.outputs().count() == outputs.len()) {
                self.remember(
                    &key(&resolved),
                    &Alias::new(original.path(), outputs, resolved.sources().collect()),
                )?;
            }
            return finish((outputs.clone(), fetched_or(How::Present)));
        }
        match (resolved.zip(inputs), fixed) {
            _ if !needed => Ok(None),
            (_, Some(fixed)) if outs(fixed).iter().all(|out| self.has(out)) => {
                finish((self.adopt(original, fixed, &Inputs::new(), &[])?, fetched_or(How::Present)))
            }
            _ if self.dry_run => {
                Ok(Some(Finished { outputs: None, resolved: path.clone(), how: fetched_or(How::Built) }))
            }
            (Some((resolved, inputs)), _) => finish(self.make(original, &resolved, &inputs)?),
            (None, _) => bail!("an input of {} went away during the build; run it again", original.path()),
        }
    }

    /// Makes `$cas` paths valid, fetching those that the store lacks.
    pub(super) fn bring(&self, paths: &[StorePath]) -> Result<()> {
        let missing = Vec::from_iter(self.nix.missing(paths)?);
        if !missing.is_empty() {
            ensure!(self.online, "{} went away during the build; run it again", missing[0]);
            let _held = Client::new(self.home.clone()).install(self.nix, &missing)?;
            self.nix.root(&self.converter.link(), &missing)?;
        }
        Ok(())
    }

    pub(super) fn remember(&self, key: &str, alias: &Alias) -> Result<()> {
        if self.dry_run { Ok(()) } else { self.aliases.put(key, alias) }
    }

    pub(super) fn has(&self, path: &StorePath) -> bool {
        let real = self.nix.real(path);
        // A lock file outlasts an interrupted copy or build. Only then is Nix asked, which is slow.
        let is_locked = || real.with_file_name(format!("{}.lock", path.base_name())).exists();
        let is_valid =
            || self.nix.missing(std::slice::from_ref(path)).is_ok_and(|missing| missing.is_empty());
        real.symlink_metadata().is_ok() && (!is_locked() || is_valid())
    }

    fn local(&self, original: &Derivation, subject: &Derivation) -> Option<(Outputs, How)> {
        let alias = self.aliases.get(&key(subject)).filter(|alias| alias.accepted.is_empty())?;
        let derived = alias.outputs.values().any(|made| made.derived);
        let how = match alias.original == *original.path() {
            _ if derived => How::Derived,
            true => How::Present,
            false => How::CutOff,
        };
        let usable =
            (self.assume_agnostic || !derived) && alias.outputs.values().all(|made| self.has(&made.cas));
        usable.then_some((alias.outputs, how))
    }

    /// The accepted result of the resolved derivation, of the original one, or of an earlier
    /// original that resolved to the same.
    fn network(
        &self,
        original: &Derivation,
        resolved: Option<&Derivation>,
    ) -> Result<Option<(Outputs, How)>> {
        let direct = taken(original, |out| self.accepted.get(out).cloned());
        let how = |outputs: &Outputs, same| match outputs.values().all(|made| self.has(&made.cas)) {
            true if same => How::Present,
            true => How::CutOff,
            false => How::Fetched,
        };
        let Some(resolved) = resolved.filter(|_| self.online) else {
            return Ok(direct.map(|outputs| (outputs.clone(), how(&outputs, true))));
        };
        let inputs: BTreeSet<_> = resolved.sources().collect();
        if let Some(outputs) = direct {
            // It stands for the resolved derivation only if its builders had these very inputs.
            if outs(original)
                .iter()
                .all(|out| self.accepted.get(out).is_some_and(|verdict| verdict.inputs == inputs))
            {
                let mut alias = Alias::new(original.path(), &outputs, Vec::from_iter(inputs));
                alias.accepted = outs(original);
                self.remember(&key(resolved), &alias)?;
            }
            return Ok(Some((outputs.clone(), how(&outputs, true))));
        }
        let earlier = self.aliases.get(&key(resolved)).filter(|alias| !alias.accepted.is_empty());
        let asked =
            [outs(resolved), earlier.iter().flat_map(|alias| alias.accepted.clone()).collect()].concat();
        let verdicts: Vec<Option<Accepted>> =
            Client::new(self.home.clone()).call(calls::Obtainable(asked.clone()))?;
        let verdict = |out: &StorePath| {
            asked.iter().position(|path| path == out).and_then(|at| verdicts.get(at)?.clone())
        };
        if let Some(outputs) = taken(resolved, verdict) {
            return Ok(Some((outputs.clone(), how(&outputs, true))));
        }
        let stands = |alias: &Alias| {
            alias
                .accepted
                .iter()
                .zip(alias.outputs.values())
                .all(|(out, made)| verdict(out).is_some_and(|now| now.cas == made.cas))
        };
        Ok(earlier.filter(stands).map(|alias| (alias.outputs.clone(), how(&alias.outputs, false))))
    }

    fn make(&self, original: &Derivation, resolved: &Derivation, inputs: &Inputs) -> Result<(Outputs, How)> {
        let sources: Vec<StorePath> = resolved.sources().collect();
        let ask_nix = || self.bring(&sources).and_then(|()| self.nix.closure(&sources));
        let closure = self.converter.held_closure(&sources).map_or_else(ask_nix, Ok)?;
        if self.assume_agnostic
            && resolved.fixed_address().is_none()
            && let Some(outputs) = self.patch(&shape(original, inputs)?, &closure)?
        {
            self.aliases.put(&key(resolved), &Alias::new(original.path(), &outputs, sources))?;
            return Ok((outputs, How::Derived));
        }
        (self.announce)(original.path(), self.open.lock().len().saturating_sub(1));
        self.nix.add_derivation(resolved, &closure, &self.converter.link(), self.work)?;
        let (wanted, work) = ([(resolved.path().clone(), Vec::new())], Scratch::new(self.work)?);
        let ran =
            self.nix.realise(&wanted, Mode::Obtain, &self.converter.link(), work.path(), self.timeout)?;
        if let Some(reason) = ran.error {
            bail!(BuildFailed { reason, log_tail: text::tail(&ran.log, LOG_TAIL_BYTES).to_owned() });
        }
        let how = if ran.built.contains(resolved.path()) { How::Built } else { How::Present };
        let outputs = self.adopt(original, resolved, inputs, &closure)?;
        if outputs.values().all(|made| !made.derived) {
            self.aliases.put(&shape(original, inputs)?, &Alias::new(original.path(), &outputs, sources))?;
        }
        Ok((outputs, how))
    }

    /// Turns the valid outputs of `subject` into their `$cas`, and remembers that.
    fn adopt(
        &self,
        original: &Derivation,
        subject: &Derivation,
        inputs: &Inputs,
        below: &[PathInfo],
    ) -> Result<Outputs> {
        // Only outputs that may refer to one another need Nix to put them in order.
        let own = match &outs(subject)[..] {
            lone @ [_] => self.nix.infos(lone)?.into_values().collect(),
            several => self.nix.closure(several)?,
        };
        let made = self.converter.convert(&own, below, &HashMap::new())?;
        let derived = subject.fixed_address().is_none() && inputs.values().any(|input| input.derived);
        let mut outputs = Outputs::new();
        for (name, out) in subject.outputs() {
            let made = out
                .and_then(|out| made.get(&out))
                .with_context(|| format!("{} did not make its output {name}", subject.path()))?;
            self.aliases.mark(&made.cas, derived)?;
            outputs.insert(name.to_owned(), Made { derived, ..made.clone() });
        }
        self.remember(&key(subject), &Alias::new(original.path(), &outputs, subject.sources().collect()))?;
        Ok(outputs)
    }

    /// The result of an earlier build of the same shape, with its references moved to `closure`.
    fn patch(&self, shape: &str, closure: &[PathInfo]) -> Result<Option<Outputs>> {
        let present = |alias: &Alias| alias.outputs.values().all(|made| self.has(&made.cas));
        let Some(earlier) = self.aliases.get(shape).filter(present) else { return Ok(None) };
        let old: Vec<_> = earlier.outputs.values().map(|made| made.cas.clone()).collect();
        let (old_closure, mut swap) = (self.nix.closure(&old)?, HashMap::new());
        let own = old_closure.iter().filter(|info| old.contains(&info.path));
        let (paths, mut by_name) = (closure.iter().map(|info| &info.path), HashMap::<_, BTreeSet<_>>::new());
        paths.for_each(|path| _ = by_name.entry(path.name()).or_default().insert(path));
        for reference in own.flat_map(PathInfo::dependencies).filter(|path| !old.contains(path)) {
            let Some(namesakes) = by_name.get(reference.name()) else { return Ok(None) };
            match namesakes.first() {
                _ if namesakes.contains(reference) => swap.insert(reference.clone(), reference.clone()),
                Some(&only) if namesakes.len() == 1 => swap.insert(reference.clone(), only.clone()),
                _ => return Ok(None),
            };
        }
        let own: Vec<_> = old_closure.into_iter().filter(|info| old.contains(&info.path)).collect();
        let made = self.converter.convert(&own, closure, &swap)?;
        let mut outputs = Outputs::new();
        for (name, was) in earlier.outputs {
            let made = made.get(&was.cas).context("a patched output is missing")?;
            // An output that mentions nothing that changed is still what a real build gave.
            if made.cas != was.cas {
                self.aliases.mark(&made.cas, true)?;
            }
            outputs.insert(name, Made { derived: true, ..made.clone() });
        }
        Ok(Some(outputs))
    }
}

pub(super) fn outs(derivation: &Derivation) -> Vec<StorePath> {
    derivation.outputs().filter_map(|(_, out)| out).collect()
}

/// Every output's accepted result, if they all have one.
fn taken(derivation: &Derivation, verdict: impl Fn(&StorePath) -> Option<Accepted>) -> Option<Outputs> {
    let made = |(name, out): (&str, Option<StorePath>)| {
        let Accepted { cas, blanked, .. } = verdict(&out?)?;
        Some((name.to_owned(), Made { cas, blanked, derived: false }))
    };
    derivation.outputs().map(made).collect()
}

/// The hash part of the first output: for a resolved derivation it covers the whole build.
fn key(subject: &Derivation) -> String {
    outs(subject).first().unwrap_or(subject.path()).digest().to_string()
}

/// A key that is the same for all builds whose inputs differ only in what they refer to.
fn shape(original: &Derivation, inputs: &Inputs) -> Result<String> {
    let blank =
        |made: &Made| made.cas.with_digest(Digest(std::array::from_fn(|index| made.blanked.0[index])));
    let inputs = inputs.iter().map(|(input, made)| (input.clone(), blank(made))).collect();
    Ok(format!("{SHAPE}{}", original.resolve(&inputs, Resolution::Ordinary)?.path().digest()))
}
