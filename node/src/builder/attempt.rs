//! What a builder does for one derivation of a request: nothing, one build, or two. All of it blocks.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use attest_protocol::{
    Signed,
    nix::{Derivation, StorePath},
    record::{Attestation, Entry},
    request::{Request, Stage},
    trust::Evidence,
};

use super::{
    Builder,
    context::Context,
    farm::Tell,
    inputs::{Blocked, Failed, Supply},
    job::Job,
};
use crate::{
    aliases,
    contents::{self, InDatabase},
    db::Name,
    nix::Nix,
};

impl Builder {
    /// The entries to sign, and the stage that the derivation has once they are signed.
    pub(super) fn attempt(
        self: &Arc<Self>,
        nix: &Nix,
        request: &Signed<Request>,
        drv: &StorePath,
        is_target: bool,
        failed: &Failed,
        tell: Tell,
    ) -> Result<(Vec<Entry>, Stage)> {
        let (parts, config) = (&self.parts, self.parts.settings.config());
        let (derivation, link) = (parts.nix.derivation(drv)?, self.output_root(drv));
        if derivation.fixed_address().is_some()
            && self.needs_no_build(nix, request, &derivation, is_target, &link)?
        {
            let log_size = parts.logs.db().log(parts.own.key().id()).size();
            let held = Stage::Ended { log_size, problem: None, log_tail: String::new() };
            return Ok((Vec::new(), if self.standing(drv)?.is_empty() { held } else { Stage::Attested }));
        }
        let (transcripts, id) = (self.transcripts.clone(), request.id());
        let context = Context {
            nix: &nix
                .tapped(move |name, line| transcripts.push(id, name, line))
                .with_cores(config.builder.cores)
                .beside_log(config.publish.to.as_ref()),
            version: &parts.about.version,
            memory: &InDatabase(parts.logs.db(), &parts.metrics),
            archive: &parts.archive,
            wanted: &|built| !contents::is_stored(&parts.nix, built),
            budget: config.builder.keep.0,
            scratch: &parts.scratch,
            timeout: config.builder.timeout,
            witness: Some(&self.witness),
        };
        let supply = Supply { failed, fixed: &|input, link| self.fetch_fixed(request, input, link) };
        match self.build_enough(&context, &supply, &derivation, &link, tell).map_err(anyhow::Error::downcast)
        {
            Ok(ended) => Ok(ended),
            Err(Ok(Blocked { reason, log_tail })) => Ok((Vec::new(), Stage::Failed { reason, log_tail })),
            Err(Err(error)) => Err(error),
        }
    }

    /// Builds unless a vote of ours stands. A result that differs from a cache's takes a second build,
    /// since only two tell a package that does not reproduce from a cache that is wrong.
    fn build_enough(
        &self,
        context: &Context,
        supply: &Supply,
        derivation: &Derivation,
        link: &Path,
        tell: Tell,
    ) -> Result<(Vec<Entry>, Stage)> {
        self.build_inputs(context, supply, derivation, tell)?;
        let mut job = Job::prepare(context, supply, derivation)?;
        aliases::refuse_derived(&self.parts.roots, &job.closure)?;
        let (mut builds, mut entries) = (self.standing(derivation.path())?, Vec::new());
        builds.retain(|earlier| (&earlier.inputs, &earlier.floating) == (&job.inputs, &job.floating));
        if !self.holds_any(context.nix, &builds)? {
            let ending = self.build_anywhere(&mut job, link, tell)?;
            match job.conclude(ending)? {
                Ok(attestation) => {
                    entries.push(Entry::Attestation(attestation.clone()));
                    builds.push(attestation);
                }
                Err(failure) => {
                    let stage =
                        Stage::Failed { reason: failure.reason.clone(), log_tail: failure.log_tail.clone() };
                    supply.failed.lock().insert(derivation.path().clone());
                    return Ok((vec![Entry::Failure(failure)], stage));
                }
            }
        }
        if let [only] = &builds[..]
            && self.differs_from_a_cache(only)?
        {
            let again = Job::prepare(context, supply, derivation).and_then(|mut job| {
                self.build_anywhere(&mut job, link, tell).and_then(|ending| job.conclude(ending))
            });
            match again {
                Ok(second) => entries.push(second.map_or_else(Entry::Failure, Entry::Attestation)),
                Err(error) if self.parts.nix.is_stopped() => return Err(error),
                Err(error) => tracing::warn!("cannot build {} a second time: {error:#}", derivation.path()),
            }
        }
        Ok((entries, Stage::Attested))
    }

    /// Our attestations of a derivation that we have not taken back.
    pub(super) fn standing(&self, drv: &StorePath) -> Result<Vec<Attestation>> {
        let (db, key, mut all) = (self.parts.logs.db(), self.parts.own.key().id(), Vec::new());
        for found in db.named(Name::Built, drv.digest(), |signer| signer == key) {
            let found = found?;
            if let Entry::Attestation(earlier) = found.entry
                && db.retraction(key, found.position)?.is_none()
            {
                all.push(earlier);
            }
        }
        Ok(all)
    }

    /// Whether the outputs of one of these builds are still here, so that another would add nothing.
    fn holds_any(&self, nix: &Nix, builds: &[Attestation]) -> Result<bool> {
        for build in builds {
            let missing = nix.missing(&outs(build))?;
            let mut absent =
                build.outputs.iter().map(|it| &it.contents).filter(|it| missing.contains(it.out()));
            if absent.all(|contents| self.parts.archive.nar(contents.nar_hash).is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn differs_from_a_cache(&self, build: &Attestation) -> Result<bool> {
        if !self.parts.voters.exist() {
            return Ok(false);
        }
        self.parts.voters.consult(&outs(build))?;
        self.parts.logs.read(|trust, db| {
            for contents in build.outputs.iter().map(|output| &output.contents) {
                let verdict = trust.verdict(contents.out(), db)?;
                if verdict.signatures().iter().any(|(_, signature)| !contents.has_bytes(signature.info())) {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }
}

fn outs(build: &Attestation) -> Vec<StorePath> {
    build.outputs.iter().map(|output| output.contents.out().clone()).collect()
}
