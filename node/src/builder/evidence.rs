//! The evidence rule: we describe only what we saw our own Nix build, here, in the sandbox.
//!
//! 1. If the outputs are absent, Nix builds them, and they are the evidence. So is a build that
//!    the [witness](super::witness) saw, while the store has its inputs and outputs as they were.
//! 2. Otherwise `--check` builds them again. If Nix finds them equal, and the store's files and
//!    references are as it has them registered, the store's copies stand for the rebuild.
//! 3. If a lone output differs, Nix leaves the rebuild at `<out>.check`, and that is the evidence.
//! 4. In every other case the build runs once more, in an empty private store. Nix stops a check
//!    at the first output that differs, so it leaves no whole result of a split package.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use attest_protocol::nix::{PathInfo, StorePath, cas};

use super::{
    job::{Ending, Job, floating},
    private_store::PrivateStore,
};
use crate::{
    base::files,
    nix::{Mode, Nix, Ran, tree},
};

/// Bytes of inputs from which copying them to a private store costs more than `--check` can waste.
const COPY_BYTES: u64 = 2 << 30;

/// Builds, and describes the outputs. Those in the store are rooted at `link`.
pub(crate) fn build(job: &mut Job, link: &Path) -> Result<Ending> {
    let (nix, split) = (job.context.nix, job.outputs.len() > 1);
    if job.outputs.is_empty() {
        return job.build_floating(link);
    }
    // Nix keeps the outputs of a split package that it has, and throws their rebuilds away.
    let none_present = !split || nix.missing(&job.outputs)?.len() == job.outputs.len();
    let first = job.realise(nix, Mode::Build, link)?;
    if first.error.is_some() {
        return job.ended(first);
    }
    if job.ran(&first) && none_present && (!split || nix.built_here(&job.outputs)?) {
        ensure!(job.describe_stored()?, "the outputs changed on disk right after their build");
        return job.ended(first);
    }
    if let Some(seen) = job.context.witness.and_then(|witness| witness.take(job.derivation.path()))
        && job.describe_stored()?
        && job.fingerprint()? == seen
    {
        return Ok((None, nix.build_log(job.derivation.path())));
    }

    let rebuilt = job.outputs.first().map(|out| check_path(&nix.real(out))).unwrap_or_default();
    let stale = identity(&rebuilt);
    let check = job.realise(nix, Mode::Check, link)?;
    let fresh = identity(&rebuilt).is_some_and(|found| Some(found) != stale);
    let proven = match &check.error {
        None => job.ran(&check) && job.describe_stored()? && job.references_hold()?,
        Some(_) if !check.differs => return job.ended(check),
        Some(_) if fresh && !split && job.ran(&check) && !job.discards_references()? => {
            job.describe_rebuilt(&rebuilt).map(|()| true)?
        }
        Some(_) => false,
    };
    // Through a daemon they are not ours to remove; the garbage collector does that.
    job.outputs.iter().for_each(|out| drop(files::remove_tree(&check_path(&nix.real(out)))));
    if proven { Ok((None, check.log)) } else { job.build_apart() }
}

/// Builds what is installed once more, and describes that. A private store does it in one build
/// whichever outputs are installed, and leaves nothing behind in a daemon's folders. Where that store
/// cannot be used, the rule runs as above.
pub(crate) fn rebuild(job: &mut Job, private: &mut PrivateStore) -> Result<Ending> {
    let (nix, needed) = (job.context.nix, job.needed()?);
    if private.lacks(&needed) <= COPY_BYTES || !nix.missing(&job.outputs)?.is_empty() {
        let ran = job.run_apart(private, &needed)?;
        private.clear(&job.outputs);
        if job.ran(&ran) {
            return job.ended(ran);
        }
    }
    nix.check_sandbox(job.work.path())?;
    let link = job.work.path().join("installed");
    build(job, &link)
}

impl Job<'_> {
    /// Tells the witness of this build, which Nix has just run to get an input.
    pub(super) fn note_as_seen(&mut self) -> Result<()> {
        if let Some(witness) = self.context.witness
            && self.context.nix.built_here(&self.outputs)?
            && self.describe_stored()?
        {
            witness.note(self.derivation.path(), self.fingerprint()?);
        }
        Ok(())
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

    fn ran(&self, ran: &Ran) -> bool {
        ran.built.contains(self.derivation.path())
    }

    /// A failure counts as the build's only if the build started.
    fn ended(&self, ran: Ran) -> Result<Ending> {
        ensure!(self.ran(&ran), "Nix did not run the build: {}", ran.error.unwrap_or_default());
        Ok((ran.error, ran.log))
    }

    /// A floating output's path follows from what was just built, so the store's copy is that,
    /// even if it was there before. A check of one can pass having compared nothing.
    fn build_floating(&mut self, link: &Path) -> Result<Ending> {
        let first = self.realise(self.context.nix, Mode::Build, link)?;
        if first.error.is_some() {
            return self.ended(first);
        }
        self.learn_outputs(link)?;
        let proven = self.ran(&first) && self.outputs.len() == 1 && self.describe_stored()?;
        if proven { self.ended(first) } else { self.build_apart() }
    }

    fn learn_outputs(&mut self, link: &Path) -> Result<()> {
        let outputs = self.derivation.outputs().map(|(name, _)| floating::linked(link, name));
        outputs.collect::<Result<_>>().map(|outputs| self.outputs = outputs)
    }

    /// Describes the store's outputs. Returns whether their files are as registered.
    fn describe_stored(&mut self) -> Result<bool> {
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
    fn scan(&self, real: &Path) -> Result<Vec<StorePath>> {
        let candidates = [&self.closure[..], &self.outputs].concat();
        Ok(cas::scan_references(&candidates, &|sink| tree::dump(real, sink))?)
    }

    fn discards_references(&self) -> Result<bool> {
        let bytes = self.context.nix.derivation_bytes(self.derivation.path())?;
        Ok(String::from_utf8_lossy(&bytes).contains("unsafeDiscardReferences"))
    }

    fn describe_rebuilt(&mut self, real: &Path) -> Result<()> {
        let references = self.scan(real)?;
        self.outputs.clone().iter().try_for_each(|out| self.describe_and_keep(out, &references, real))
    }

    fn build_apart(&mut self) -> Result<Ending> {
        let ran =
            self.run_apart(&mut PrivateStore::new(self.context.nix, self.work.path())?, &self.needed()?)?;
        self.ended(ran)
    }

    /// All that a private store must hold for this build, dependencies first.
    fn needed(&self) -> Result<Vec<PathInfo>> {
        self.context.nix.closure(&[&self.closure[..], std::slice::from_ref(self.derivation.path())].concat())
    }

    fn run_apart(&mut self, private: &mut PrivateStore, needed: &[PathInfo]) -> Result<Ran> {
        private.fill(self.context.nix, needed, &self.outputs)?;
        let (apart, link) = (&private.nix, self.work.path().join("result"));
        let ran = self.realise(apart, Mode::Build, &link)?;
        if ran.error.is_none() {
            self.learn_outputs(&link)?;
            for info in apart.closure(&self.outputs)? {
                if self.outputs.contains(&info.path) {
                    self.describe_and_keep(&info.path, &info.references, &apart.real(&info.path))?;
                }
            }
        }
        Ok(ran)
    }

    /// For a result outside the store, which would be lost unless it is kept.
    fn describe_and_keep(&mut self, out: &StorePath, references: &[StorePath], real: &Path) -> Result<()> {
        self.describer.add_tree(out, references, real)?;
        let (contents, context) = (&self.describer.get(out)?.contents, self.context);
        if (context.wanted)(contents) {
            context.archive.keep_nar(contents.nar_hash, contents.nar_size, context.budget, |sink| {
                tree::dump(real, sink)
            });
        }
        Ok(())
    }
}

fn check_path(real: &Path) -> PathBuf {
    let mut path = real.as_os_str().to_owned();
    path.push(".check");
    path.into()
}

/// Tells a tree from one that an earlier check left in its place.
fn identity(path: &Path) -> Option<(u64, i64, i64)> {
    path.symlink_metadata().ok().map(|found| (found.ino(), found.ctime(), found.ctime_nsec()))
}
