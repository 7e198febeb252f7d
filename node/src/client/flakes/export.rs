//! `eval export`: accepted evaluations into Nix's own cache, with their derivations.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;

use super::nix_cache::Layout;
use crate::{calls, client::Client};

/// What an export wrote.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// The file in Nix's cache.
    pub file: PathBuf,
    /// How many packages Nix need not evaluate now.
    pub packages: usize,
}

impl Client {
    /// Replaces what the caller's Nix has cached of a flake with the accepted evaluations.
    pub fn export_evaluations(&self, flake: &str) -> Result<Exported> {
        self.expect_running()?;
        let layout = Layout::of(&self.nix()?.about()?.version)?;
        let target = self.whole(flake)?;
        let locked = self.lock(&target)?;
        let pin = locked
            .question_pin()
            .map_err(|reason| anyhow!("the flake {reason}; commit it, with its lock file"))?;
        let file = layout.file(&locked.metadata)?;

        let mut accepted = self.call(calls::AcceptedEvaluations(pin))?;
        let packages: Vec<_> =
            accepted.iter().filter_map(|(at, outcome)| Some((at, outcome.package()?))).collect();
        ensure!(
            !packages.is_empty(),
            "no evaluation of a package of this flake is accepted; submit FLAKE#* first"
        );
        let lacking = self.obtain(&target, &packages, |_| true)?;
        if let Some(first) = lacking.first() {
            self.note(format!(
                "left out {} whose derivations are not to be had, such as {first}",
                lacking.len()
            ));
        }
        accepted
            .retain(|(_, outcome)| outcome.package().is_none_or(|package| !lacking.contains(&package.drv)));
        layout.write(&file, &accepted)?;
        Ok(Exported { file, packages: accepted.iter().filter_map(|(_, outcome)| outcome.package()).count() })
    }
}
