//! Many targets at once, of which some may be broken. Those are named, and the others go on.

use std::{path::Path, time::Instant};

use anyhow::{Result, ensure};
use attest_protocol::{
    flake::{Attribute, Selector},
    nix::StorePath,
};

use super::{
    Client,
    target::{distinct, expect_file, is_attribute},
};
use crate::{
    calls,
    home::hide_login,
    nix::{Choice, Member, Nesting, Source, Walk, Walked},
};

/// Broken members that get a line of their own.
const NAMED: usize = 200;

impl Client {
    /// The derivations of a release. Unlike [`Self::resolve_with_derivations`], it enters every nested set of
    /// `file`, as Hydra does, and passes over the targets that fail. [`Self::warnings`] then names those.
    pub fn resolve_release(&self, file: Option<&Path>, targets: &[String]) -> Result<Vec<StorePath>> {
        let (attributes, others): (Vec<_>, Vec<_>) =
            targets.iter().map(|it| it.trim()).partition(|it| is_attribute(file, it));
        let (mut drvs, mut broken) = (Vec::new(), Vec::new());
        if let Some(file) = file.filter(|_| !attributes.is_empty() || targets.is_empty()) {
            expect_file(file)?;
            let walked = self.walk_file(file, &attributes, Nesting::Jobs)?;
            drvs = self.sort_out(walked, &mut broken);
        }
        let mut named = Vec::new();
        for target in others {
            match self.resolve_with_derivations(None, &[target.to_owned()]) {
                Ok(paths) => named.extend(paths),
                Err(error) => broken.push(format!("{}: {error:#}", hide_login(target))),
            }
        }
        let missing =
            self.nix()?.missing(&Vec::from_iter(named.iter().filter(|it| it.is_derivation()).cloned()))?;
        for path in named {
            match if path.is_derivation() { Ok(path) } else { self.call(calls::DerivationOf(path)) } {
                Ok(drv) if missing.contains(&drv) => broken.push(format!(
                    "{drv} is not in this node's Nix store; instantiate it there, or name it with -f FILE ATTR"
                )),
                Ok(drv) => drvs.push(drv),
                Err(error) => broken.push(format!("{error:#}")),
            }
        }
        if let ([], [only]) = (&drvs[..], &broken[..]) {
            anyhow::bail!("{only}");
        }
        self.name_broken(&broken);
        ensure!(!drvs.is_empty(), "that names no derivation; check the list or the flake's `packages`");
        Ok(distinct(drvs))
    }

    /// What `nix-build` would take of sets if their broken members were not there. `None` unless that is
    /// why it failed: an attribute that the user has named must itself evaluate.
    pub(super) fn sound_members(&self, file: &Path, attributes: &[&str]) -> Option<Vec<Choice>> {
        let (roots, walked) =
            (roots(attributes).ok()?, self.walk_file(file, attributes, Nesting::File).ok()?);
        let is_sound =
            |(at, member): &(Attribute, Member<_>)| matches!(member, Member::Found(_)) || !roots.contains(at);
        let can_go_on = walked.members.iter().all(is_sound) && !attributes.iter().any(|it| it.contains('^'));
        let mut broken = Vec::new();
        let drvs = can_go_on
            .then(|| self.sort_out(walked, &mut broken))
            .filter(|drvs| !drvs.is_empty() && !broken.is_empty())?;
        self.name_broken(&broken);
        Some(drvs.into_iter().map(Choice::whole).collect())
    }

    fn walk_file(&self, file: &Path, attributes: &[&str], nesting: Nesting) -> Result<Walked<StorePath>> {
        // The limits are there for flakes, which may be a stranger's. A release of one's own may take hours.
        let mut limits = self.config()?.flakes;
        limits.timeout *= 100;
        let walk = Walk {
            source: Source::File(file),
            roots: roots(attributes)?,
            nesting,
            deadline: Instant::now() + limits.timeout,
        };
        self.nix()?.evaluator(&limits).instantiate_all(&walk)
    }

    fn sort_out(&self, walked: Walked<StorePath>, broken: &mut Vec<String>) -> Vec<StorePath> {
        broken.extend(walked.cut_short.map(|reason| format!("the rest of the file: {reason}")));
        let mut drvs = Vec::new();
        for (attribute, member) in walked.members {
            let name = if attribute.0.is_empty() { "the file".to_owned() } else { format!("`{attribute}`") };
            match member {
                Member::Found(drv) => drvs.push(drv),
                Member::Missing => broken.push(format!("the file has no attribute {name}")),
                Member::Failed(Some(error)) => broken.push(format!("{name} does not evaluate: {error}")),
                Member::Thrown | Member::Failed(None) => broken.push(format!("{name} does not evaluate")),
            }
        }
        drvs
    }

    fn name_broken(&self, broken: &[String]) {
        broken.iter().take(NAMED).for_each(|reason| self.note(format!("left out: {reason}")));
        if broken.len() > NAMED {
            self.note(format!("left out {} more", broken.len() - NAMED));
        }
    }
}

/// No attribute stands for the whole file.
fn roots(attributes: &[&str]) -> Result<Vec<Attribute>> {
    let typed = attributes.iter().copied().chain(attributes.is_empty().then_some(""));
    typed.map(|attribute| Ok(Selector::parse(attribute)?.path)).collect()
}
