//! The failed builds of a derivation, and of what it is built from. All of it blocks.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use attest_protocol::{nix::StorePath, record::Entry, text};

use super::{Reporter, obstacle::FailedDependency, output::FailureReport, policy::spell};
use crate::db::Name;

/// Derivations that one call reads in its search for failed dependencies, and how far down it goes.
const READ: usize = 4096;
const DEPTH: usize = 256;

/// The derivations that have been looked at, each with a failure at or below it.
pub(super) type Searched = HashMap<StorePath, Option<FailedDependency>>;

impl Reporter {
    /// Each followed signer's last failure.
    pub(super) fn failures(&self, drv: &StorePath) -> Result<Vec<FailureReport>> {
        self.logs.read(|trust, db| {
            let mut last = BTreeMap::new();
            for found in db.named(Name::Failed, drv.digest(), |signer| self.logs.follows(signer)) {
                let found = found?;
                if let Entry::Failure(failure) = found.entry {
                    let (reason, log_tail) =
                        (text::one_line(&failure.reason), text::printable(&failure.log_tail));
                    last.insert(
                        found.signer,
                        FailureReport { signer: spell(trust, found.signer), reason, log_tail },
                    );
                }
            }
            Ok(last.into_values().collect())
        })
    }

    /// A failed derivation below this one. Nothing is looked for below what is built or in the store.
    pub(super) fn failed_below(
        &self,
        drv: &StorePath,
        searched: &mut Searched,
    ) -> Result<Option<FailedDependency>> {
        self.search_inputs(drv, searched, 0)
    }

    fn search_inputs(
        &self,
        drv: &StorePath,
        searched: &mut Searched,
        depth: usize,
    ) -> Result<Option<FailedDependency>> {
        let Some(derivation) = self.nix.derivation(drv).ok().filter(|_| depth < DEPTH) else {
            return Ok(None);
        };
        for (input, _) in derivation.input_derivations() {
            if !searched.contains_key(&input) && searched.len() < READ {
                searched.insert(input.clone(), None);
                let found = self.failed_at(&input, searched, depth)?;
                searched.insert(input.clone(), found);
            }
            if let Some(Some(found)) = searched.get(&input) {
                return Ok(Some(found.clone()));
            }
        }
        Ok(None)
    }

    fn failed_at(
        &self,
        drv: &StorePath,
        searched: &mut Searched,
        depth: usize,
    ) -> Result<Option<FailedDependency>> {
        let is_built =
            self.logs.db().named(Name::Built, drv.digest(), |key| self.logs.follows(key)).next().is_some();
        let is_here = || {
            let outs =
                self.nix.derivation(drv).map(|it| Vec::from_iter(it.outputs().filter_map(|(_, out)| out)));
            outs.unwrap_or_default().iter().any(|out| self.nix.real(out).symlink_metadata().is_ok())
        };
        if is_built || is_here() {
            return Ok(None);
        }
        match Vec::from_iter(self.failures(drv)?.into_iter().map(|failure| failure.signer)) {
            signers if signers.is_empty() => self.search_inputs(drv, searched, depth + 1),
            signers => Ok(Some(FailedDependency { drv: drv.clone(), signers })),
        }
    }
}
