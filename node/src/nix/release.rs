//! Everything that a flake offers to build.

use anyhow::{Context, Result};
use attest_protocol::nix::StorePath;

use super::Nix;

impl Nix {
    /// The derivations of a flake's `packages` for one system.
    pub(crate) fn release_derivations(&self, flake: &str, system: &str) -> Result<Vec<StorePath>> {
        let mut command = self.command("nix");
        command.args(["--extra-experimental-features", "flakes", "eval", "--json", "--no-write-lock-file"]);
        command.args(["--apply", "all: map (package: package.drvPath) (builtins.attrValues all)", "--"]);
        let json = self.output(command.arg(format!("{flake}#packages.{system}")))?;
        serde_json::from_str(&json).context("Nix gave something unexpected")
    }
}
