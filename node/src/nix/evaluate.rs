//! Turning expressions into derivations.

mod confine;
mod flake;
mod locked;

use std::path::Path;

use anyhow::Result;
use attest_protocol::nix::StorePath;

pub(crate) use self::locked::Locked;
use super::{Nix, printed};

impl Nix {
    /// The derivations of some attributes of a file, or of the whole file, each with the outputs
    /// that its attribute chooses, if it does.
    pub(crate) fn instantiate(
        &self,
        file: &Path,
        attributes: &[&str],
    ) -> Result<Vec<(StorePath, Vec<String>)>> {
        let mut command = self.command("nix-instantiate");
        // A leading dash would read as a flag.
        command.arg(if file.to_string_lossy().starts_with('-') {
            Path::new(".").join(file)
        } else {
            file.into()
        });
        printed::paths_with_outputs(
            &self.output(command.args(attributes.iter().flat_map(|attribute| ["-A", attribute])))?,
        )
    }

    /// The derivations of `FLAKE#ATTR`, as Nix alone finds them.
    pub(crate) fn instantiate_flake(&self, target: &str) -> Result<Vec<StorePath>> {
        let mut command = self.command("nix");
        command.args(["--extra-experimental-features", "flakes", "path-info", "--derivation", "--", target]);
        printed::paths(&self.output(&mut command)?)
    }

    /// The derivation of an expression.
    pub(crate) fn instantiate_expression(&self, expression: &str) -> Result<Vec<StorePath>> {
        printed::paths(&self.output(self.command("nix-instantiate").args(["--expr", expression]))?)
    }
}
