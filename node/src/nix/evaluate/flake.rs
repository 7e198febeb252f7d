//! Locking flakes, and evaluating their attributes.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{
    flake::{Attribute, Selector},
    limits::FLAKE_TEXT_BYTES,
    nix::StorePath,
    record::Outcome,
};
use serde_json::json;

use super::{
    evaluator::{Evaluator, Failed, literal},
    locked::{self, Locked},
    walk::{DESCRIBE, Member, Nesting, Source, Walk},
};
use crate::nix::printed;

type Found = BTreeMap<Attribute, Outcome>;

impl Evaluator {
    /// Fetches a flake. It never changes a lock file.
    pub(crate) fn lock(&self, reference: &str) -> Result<Locked> {
        let overrides = self.nix.arguments.for_flakes();
        let metadata = |flag| {
            self.run(
                self.command()
                    .args(["flake", "metadata", "--json", flag])
                    .args(&overrides)
                    .args(["--", reference]),
            )
        };
        let (json, as_written) = match overrides.is_empty().then(|| metadata("--no-update-lock-file")) {
            None => (metadata("--no-write-lock-file")?, false),
            Some(Err(error)) if !self.unattended && error.to_string().contains("lock file") => {
                (metadata("--no-write-lock-file")?, false)
            }
            Some(metadata) => (metadata?, true),
        };
        let mut metadata = locked::parse(&json)?;
        if let Some(url) = locked::url_without_hash(&metadata) {
            // Determinate Nix hashes a tree only when an evaluation asks for that.
            let expression = format!("(builtins.getFlake {}).narHash", literal(&json!(url)));
            let hash = self.run(self.command().args(["eval", "--impure", "--raw", "--expr", &expression]));
            metadata["locked"]["narHash"] =
                json!(hash.inspect_err(|error| tracing::debug!("{error:#}")).ok());
        }
        Locked::new(metadata, as_written)
    }

    /// What an attribute is, with every set that Nix passes on the way. Pure if the flake is locked.
    ///
    /// Nix's language can catch only `throw` and `assert`. A member of a set that fails in another way
    /// is left out, since such an error may be this machine's alone.
    pub(crate) fn attributes(&self, flake: &Locked, selector: &Selector, system: &str) -> Result<Found> {
        let deadline = Instant::now() + self.config.timeout;
        let mut found = match self.candidates(flake, selector, system, selector.all) {
            Err(error) if selector.all && error.is::<Failed>() => {
                self.one_by_one(flake, selector, system, deadline)?
            }
            found => found?,
        };
        found.values_mut().try_for_each(|outcome| self.complete(outcome))?;
        Ok(found)
    }

    /// Gives a package its outputs, which only its derivation can be believed on, and cuts its texts.
    pub(crate) fn complete(&self, outcome: &mut Outcome) -> Result<()> {
        let Outcome::Package(package) = outcome else { return Ok(()) };
        let derivation = self.nix.derivation(&package.drv).context("its `drvPath` is no derivation")?;
        package.outputs = derivation.outputs().map(|(name, path)| (name.to_owned(), path)).collect();
        for text in package.description.iter_mut().chain([&mut package.name]) {
            text.truncate((0..=FLAKE_TEXT_BYTES).rev().find(|at| text.is_char_boundary(*at)).unwrap_or(0));
        }
        Ok(())
    }

    /// The derivation of `FLAKE#ATTR`, by Nix's own look-up, which takes a dirty tree too.
    pub(crate) fn derivations(&self, target: &str) -> Result<Vec<StorePath>> {
        let args = ["path-info", "--derivation", "--no-write-lock-file"];
        printed::paths(
            &self
                .run(self.command().args(args).args(self.nix.arguments.for_flakes()).args(["--", target]))?,
        )
    }

    fn one_by_one(
        &self,
        flake: &Locked,
        selector: &Selector,
        system: &str,
        deadline: Instant,
    ) -> Result<Found> {
        let mut found = self.candidates(flake, selector, system, false)?;
        let is_set = |set: &Attribute| matches!(found.get(set), Some(Outcome::Other(_)));
        let roots = Vec::from_iter(selector.candidates(system).into_iter().find(is_set));
        let walk = Walk { source: Source::Flake(flake), roots, nesting: Nesting::Members, deadline };
        let walked = self.describe(&walk)?;
        walked.cut_short.map_or(Ok(()), |reason| Err(anyhow!(reason)))?;
        found.extend(walked.members.into_iter().filter_map(|(attribute, member)| match member {
            Member::Found(outcome) => Some((attribute, outcome)),
            Member::Thrown => Some((attribute, Outcome::Broken)),
            Member::Missing | Member::Failed(_) => None,
        }));
        Ok(found)
    }

    fn candidates(&self, flake: &Locked, selector: &Selector, system: &str, members: bool) -> Result<Found> {
        let candidates = selector.candidates(system);
        let input = json!({ "url": flake.url, "candidates": candidates, "all": selector.all, "withMembers": members });
        let program = format!("({}) ({DESCRIBE}) {}", include_str!("attributes.nix"), literal(&input));
        let printed =
            self.run(self.command().args(["eval", "--json", "--expr", &program]).args(flake.purity()))?;
        let found: Vec<(Attribute, Outcome)> = serde_json::from_str(&printed)
            .map_err(|error| anyhow!("it is no package that attest can describe: {error}"))?;
        Ok(BTreeMap::from_iter(found))
    }
}
