//! The evidence rule: we describe only what we saw our own Nix build, here, in the sandbox.
//!
//! 1. If the outputs are absent, Nix builds them, and they are the evidence. So is a build that
//!    the [witness](super::witness) saw, while the store has its inputs and outputs as they were.
//! 2. If any output is present, the build runs in an empty private store. That is one build, it gives
//!    every output whichever the main store has, and it leaves nothing in a daemon's folders.
//! 3. Where that store cannot build it, or the inputs are too large to copy, `--check` builds in the main
//!    store. If Nix finds the outputs equal, and the store's files and references are as it has them
//!    registered, the store's copies stand for the rebuild. Nix keeps no result that differs, so that
//!    takes the private store after all.

use std::{os::unix::fs::MetadataExt, path::Path};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::nix::{PathInfo, StorePath, cas};

use super::inputs::machine_fault;
use super::{
    job::{Ending, Job, floating},
    private_store::PrivateStore,
};
use crate::nix::{Mode, Nix, Ran, is_machine_fault, tree};

/// Bytes of inputs from which copying them to a private store costs more than `--check` can waste.
const COPY_BYTES: u64 = 2 << 30;

/// What a build's log has if Nix began it and could not make its sandbox.
pub(super) const NO_SANDBOX: &str = "while setting up the build environment";

/// Builds, and describes the outputs. Those in the store are rooted at `link`.
pub(crate) fn build(job: &mut Job, link: &Path) -> Result<Ending> {
    let (nix, split) = (job.context.nix, job.outputs.len() > 1);
    if job.outputs.is_empty() {
        return job.build_floating(link);
    }
    // Nix keeps the outputs of a split package that it has, and throws their rebuilds away.
    if !split || nix.missing(&job.outputs)?.len() == job.outputs.len() {
        let first = job.realise(nix, Mode::Build, link)?;
        if first.error.is_some() {
            return job.ended(first);
        }
        if job.ran(&first) && (!split || nix.built_here(&job.outputs)?) {
            ensure!(job.describe_stored()?, "the outputs changed on disk right after their build");
            return job.ended(first);
        }
    }
    let absent = if split { Vec::from_iter(nix.missing(&job.outputs)?) } else { Vec::new() };
    let ending = if absent.is_empty() && job.was_seen()? {
        (None, nix.build_log(job.derivation.path()))
    } else {
        let mut private = PrivateStore::new(nix, job.work.path())?;
        let ending = job.build_again(&mut private)?;
        if ending.0.is_none() {
            private.hand_over(nix, &absent);
        }
        ending
    };
    if split {
        nix.root(link, &nix.present(job.outputs.clone())?)?;
    }
    Ok(ending)
}

/// Builds what is installed once more, and describes that. `private` is then ready for another build.
pub(crate) fn rebuild(job: &mut Job, private: &mut PrivateStore) -> Result<Ending> {
    let ending = job.build_again(private);
    private.clear(&job.outputs);
    ending
}

impl Job<'_> {
    /// Tells the witness of this build, which Nix has just run to get an input.
    pub(super) fn note_as_seen(&mut self) -> Result<()> {
        if self.context.witness.is_some()
            && self.context.nix.built_here(&self.outputs)?
            && self.describe_stored()?
        {
            self.tell_witness()?;
        }
        Ok(())
    }

    /// The same for a build whose outputs are described.
    pub(super) fn tell_witness(&self) -> Result<()> {
        let seen = (self.fingerprint()?, self.version.clone());
        self.context
            .witness
            .into_iter()
            .for_each(|witness| witness.note(self.derivation.path(), seen.clone()));
        Ok(())
    }

    /// Whether the store's outputs, which must all be there, are those of a build that the witness saw.
    pub(super) fn was_seen(&mut self) -> Result<bool> {
        let Some((hash, version)) = self.context.witness.and_then(|it| it.take(self.derivation.path()))
        else {
            return Ok(false);
        };
        let stands = self.describe_stored()? && self.fingerprint()? == hash;
        if stands {
            self.version = version;
        }
        Ok(stands)
    }

    fn realise(&self, nix: &Nix, mode: Mode, link: &Path) -> Result<Ran> {
        nix.realise(
            &[(self.derivation.path().clone(), Vec::new())],
            mode,
            link,
            self.work.path(),
            self.context.timeout,
        )
    }

    pub(super) fn ran(&self, ran: &Ran) -> bool {
        ran.built.contains(self.derivation.path())
    }

    /// A failure counts as the build's only if the build started, and the machine is not to blame.
    pub(super) fn ended(&self, ran: Ran) -> Result<Ending> {
        ensure!(self.ran(&ran), "Nix did not run the build: {}", ran.error.unwrap_or_default());
        match ran.error {
            Some(error) if is_machine_fault(&error, &ran.log, self.derivation.fixed_address().is_some()) => {
                bail!(machine_fault(&error, &ran.log))
            }
            error => Ok((error, ran.log)),
        }
    }

    /// For outputs of which the main store has some.
    fn build_again(&mut self, private: &mut PrivateStore) -> Result<Ending> {
        let (nix, needed) = (self.context.nix, self.needed()?);
        let needs_the_machine = self.needs_the_machine();
        if (needs_the_machine || private.lacks(&needed) > COPY_BYTES)
            && nix.missing(&self.outputs)?.is_empty()
            && let Some(ending) = self.check()?
        {
            return Ok(ending);
        }
        let obstacle = match self.run_apart(private, &needed) {
            Ok(ran)
                if self.ran(&ran)
                    && (ran.error.is_none() || !(needs_the_machine || ran.log.contains(NO_SANDBOX))) =>
            {
                return self.ended(ran);
            }
            Ok(ran) => ran.error.unwrap_or_default(),
            Err(error) => format!("{error:#}"),
        };
        self.check()?.with_context(|| {
            format!("its rebuild differs from the store's copy, and a private store cannot build it here: {obstacle}")
        })
    }

    /// Whether it may need what a daemon can give a build and a service cannot, such as `/dev/kvm`.
    fn needs_the_machine(&self) -> bool {
        self.derivation.required_features().iter().any(|feature| feature == "kvm" || feature == "uid-range")
    }

    /// Has Nix compare a rebuild in the main store. `None` means that the store's copies do not stand for it.
    fn check(&mut self) -> Result<Option<Ending>> {
        let (nix, link) = (self.context.nix, self.work.path().join("installed"));
        nix.check_sandbox(self.work.path())?;
        // Nix checks only a derivation of which it has every output.
        let mut ran = self.realise(nix, Mode::Build, &link)?;
        if ran.error.is_none() {
            ran = self.realise(nix, Mode::Check, &link)?;
        }
        match ran.error {
            Some(_) if ran.differs => Ok(None),
            Some(_) => self.ended(ran).map(Some),
            None => {
                let stands = self.ran(&ran) && self.describe_stored()? && self.references_hold()?;
                Ok(stands.then_some((None, ran.log)))
            }
        }
    }

    /// A floating output's path follows from what was just built, so the store's copy is that,
    /// even if it was there before. A check of one can pass having compared nothing.
    fn build_floating(&mut self, link: &Path) -> Result<Ending> {
        let began = changed(self.work.path());
        let first = self.realise(self.context.nix, Mode::Build, link)?;
        if first.error.is_some() {
            return self.ended(first);
        }
        self.learn_outputs(link)?;
        let proven = self.ran(&first)
            && (self.outputs.len() == 1 || self.are_new(began)?)
            && self.describe_stored()?;
        if proven { self.ended(first) } else { self.build_apart() }
    }

    /// Whether this store has built every output since a time. Of a split package, Nix keeps those that it had.
    fn are_new(&self, since: Option<(i64, i64)>) -> Result<bool> {
        let nix = self.context.nix;
        Ok(since.is_some()
            && self.outputs.iter().all(|out| changed(&nix.real(out)) > since)
            && nix.built_here(&self.outputs)?)
    }

    fn learn_outputs(&mut self, link: &Path) -> Result<()> {
        let outputs = self.derivation.outputs().map(|(name, _)| floating::linked(link, name));
        outputs.collect::<Result<_>>().map(|outputs| self.outputs = outputs)
    }

    /// Describes the store's outputs. Returns whether their files are as registered.
    pub(crate) fn describe_stored(&mut self) -> Result<bool> {
        let mut intact = true;
        for info in self.context.nix.closure(&self.outputs)? {
            if self.outputs.contains(&info.path) {
                // A copied output may claim a reference that no input leads to.
                if info.dependencies().any(|path| self.describer.get(path).is_err()) {
                    return Ok(false);
                }
                intact &= self.describer.add(&info)?.contents.nar_hash == info.nar_hash;
            }
        }
        Ok(intact)
    }

    /// A check compares bytes alone, and a copied path has the references that its sender gave it.
    fn references_hold(&self) -> Result<bool> {
        for out in &self.outputs {
            if self.scan(&self.context.nix.real(out))? != self.describer.get(out)?.contents.info().references
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The references that Nix would register for a tree that this build made.
    pub(super) fn scan(&self, real: &Path) -> Result<Vec<StorePath>> {
        let candidates = [&self.closure[..], &self.outputs].concat();
        Ok(cas::scan_references(&candidates, &|sink| tree::dump(real, sink))?)
    }

    fn build_apart(&mut self) -> Result<Ending> {
        let ran =
            self.run_apart(&mut PrivateStore::new(self.context.nix, self.work.path())?, &self.needed()?)?;
        self.ended(ran)
    }

    /// All that a private store must hold for this build, dependencies first. Nix gives a sandbox what its
    /// `sandbox-paths` refer to only if the store that builds has them.
    fn needed(&self) -> Result<Vec<PathInfo>> {
        let nix = self.context.nix;
        let mut extra = Vec::from_iter(nix.closure(&nix.sandbox_paths()?)?.into_iter().map(|info| info.path));
        if extra.iter().any(|path| self.outputs.contains(path)) {
            extra.clear();
        }
        nix.closure(&[&self.closure[..], &extra, std::slice::from_ref(self.derivation.path())].concat())
    }

    fn run_apart(&mut self, private: &mut PrivateStore, needed: &[PathInfo]) -> Result<Ran> {
        private.fill(self.context.nix, needed, &self.outputs)?;
        let (apart, link) = (&private.nix, self.work.path().join("result"));
        let ran = self.realise(apart, Mode::Build, &link)?;
        if ran.error.is_none() {
            self.learn_outputs(&link)?;
            for info in apart.closure(&self.outputs)? {
                if self.outputs.contains(&info.path) {
                    self.describer.add_tree(&info.path, &info.references, &apart.real(&info.path))?;
                    self.keep(&info.path, &apart.real(&info.path))?;
                }
            }
        }
        Ok(ran)
    }

    /// For a described result outside the store, which would be lost unless it is kept.
    pub(super) fn keep(&self, out: &StorePath, real: &Path) -> Result<()> {
        let (contents, context) = (&self.describer.get(out)?.contents, self.context);
        if (context.wanted)(contents) {
            context.archive.keep_nar(contents.nar_hash, contents.nar_size, context.budget, |sink| {
                tree::dump(real, sink)
            });
        }
        Ok(())
    }
}

fn changed(path: &Path) -> Option<(i64, i64)> {
    path.symlink_metadata().ok().map(|found| (found.ctime(), found.ctime_nsec()))
}
