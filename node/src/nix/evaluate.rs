//! Turning expressions into derivations.

mod confine;
mod evaluator;
mod flake;
pub(super) mod locked;
mod options;
pub(super) mod walk;

use std::path::{Path, PathBuf};

use anyhow::Result;
use attest_protocol::nix::StorePath;

pub(super) use self::evaluator::in_background;
pub use self::options::EvalOptions;
pub(crate) use self::{
    evaluator::{Evaluator, is_nixs_error},
    locked::Locked,
    walk::{Label, Member, Nesting, Source, Walk, Walked},
};
use super::{Nix, printed};

/// A path, and if it is a derivation, which of its outputs are meant.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Choice {
    pub path: StorePath,
    /// No names stand for all.
    pub outputs: Vec<String>,
    /// Whether the user chose them. Otherwise they are only what Nix would install.
    pub is_typed: bool,
}

impl Choice {
    pub(crate) fn whole(path: StorePath) -> Self {
        Self { path, outputs: Vec::new(), is_typed: false }
    }

    /// With the text after a `^`.
    pub(crate) fn typed(path: StorePath, names: &str) -> Self {
        Self {
            path,
            outputs: names.split(',').filter(|name| *name != "*").map(str::to_owned).collect(),
            is_typed: true,
        }
    }
}

impl Nix {
    /// The derivations of some attributes of a file, or of the whole file. `ATTR^NAME` and `ATTR.NAME`
    /// choose an output.
    pub(crate) fn instantiate(&self, file: &Path, attributes: &[&str]) -> Result<Vec<Choice>> {
        let mut all = Vec::new();
        // Nix prints no name for `out`, and does not say which line is of which attribute.
        let is_plain = |attribute: &&str| !attribute.contains('^') && !attribute.ends_with(".out");
        for group in attributes
            .chunk_by(|a, b| is_plain(a) && is_plain(b))
            .chain(attributes.is_empty().then_some(attributes))
        {
            let typed = group.first().and_then(|attribute| attribute.rsplit_once('^'));
            let paths = typed.map_or(group.to_vec(), |(attribute, _)| vec![attribute]);
            let mut command = self.command("nix-instantiate");
            command.args(self.arguments.for_files());
            command.arg(operand(file)).args(paths.iter().flat_map(|attribute| ["-A", attribute]));
            for (drv, outputs) in printed::paths_with_outputs(&self.output(&mut command)?)? {
                let own = outputs.first().map_or("out", String::as_str);
                let named = group
                    .iter()
                    .filter_map(|it| it.rsplit_once('.'))
                    .map(|(_, last)| last)
                    .find(|last| *last == own);
                all.push(match typed.map(|(_, names)| names).or(named) {
                    Some(names) => Choice::typed(drv, names),
                    None => Choice { path: drv, outputs, is_typed: false },
                });
            }
        }
        Ok(all)
    }

    /// An attribute's derivation with the outputs that `nix build` would take, if it is a package that names some.
    pub(crate) fn outputs_to_install(
        &self,
        file: &Path,
        attribute: &str,
    ) -> Option<(StorePath, Vec<String>)> {
        let apply = "it: [ it.drvPath (if it.outputSpecified or false then [ it.outputName ] else it.meta.outputsToInstall) ]";
        let mut command = self.command("nix");
        command.args(["eval", "--json", "--impure", "--apply", apply, "--file"]).arg(operand(file));
        command.args(self.arguments.for_files());
        serde_json::from_str(&self.output(command.args(["--", attribute])).ok()?).ok()
    }

    /// The derivations of `FLAKE#ATTR`, as Nix alone finds them.
    pub(crate) fn instantiate_flake(&self, target: &str) -> Result<Vec<StorePath>> {
        let mut command = self.command("nix");
        command.args(["--extra-experimental-features", "flakes", "path-info", "--derivation"]);
        command.args(self.arguments.for_flakes()).args(["--", target]);
        printed::paths(&self.output(&mut command)?)
    }

    /// The derivation of an expression.
    pub(crate) fn instantiate_expression(&self, expression: &str) -> Result<Vec<StorePath>> {
        printed::paths(&self.output(self.command("nix-instantiate").args(["--expr", expression]))?)
    }
}

/// A leading dash would read as a flag.
fn operand(file: &Path) -> PathBuf {
    if file.to_string_lossy().starts_with('-') { Path::new(".").join(file) } else { file.into() }
}
