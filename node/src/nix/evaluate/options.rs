//! The flags with which a user steers Nix's evaluation.

use serde_json::json;

use super::evaluator::literal;
use crate::nix::Nix;

/// What Nix's own commands take besides their targets.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EvalOptions {
    /// `--arg`: names with expressions, for a file that is a function.
    pub expressions: Vec<(String, String)>,
    /// `--argstr`: names with strings.
    pub strings: Vec<(String, String)>,
    /// `-I`: places in which to look `<name>` up.
    pub search_path: Vec<String>,
    /// `--override-input`: a flake's inputs, each with the reference that takes its place.
    pub overrides: Vec<(String, String)>,
}

impl EvalOptions {
    pub(super) fn for_files(&self) -> Vec<&str> {
        pairs("--arg", &self.expressions)
            .chain(pairs("--argstr", &self.strings))
            .chain(self.includes())
            .collect()
    }

    pub(super) fn for_flakes(&self) -> Vec<&str> {
        let no_lock = (!self.overrides.is_empty()).then_some("--no-write-lock-file");
        pairs("--override-input", &self.overrides).chain(no_lock).collect()
    }

    pub(super) fn includes(&self) -> impl Iterator<Item = &str> {
        self.search_path.iter().flat_map(|place| ["-I", place])
    }

    /// The arguments for a file's functions, as an expression. Of two with one name, the later stands.
    pub(super) fn as_set(&self) -> String {
        let strings = self.strings.iter().map(|(name, text)| (name, literal(&json!(text))));
        let all = self.expressions.iter().map(|(name, expression)| (name, expression.clone())).chain(strings);
        let sets =
            all.map(|(name, value)| format!(" // {{ ${{{}}} = ({value}\n); }}", literal(&json!(name))));
        format!("({{ }}{})", String::from_iter(sets))
    }
}

impl Nix {
    /// The same store, whose evaluations for the user take these options.
    pub(crate) fn with_arguments(self, arguments: EvalOptions) -> Self {
        Self { arguments, ..self }
    }
}

fn pairs<'a>(flag: &'a str, pairs: &'a [(String, String)]) -> impl Iterator<Item = &'a str> {
    pairs.iter().flat_map(move |(name, value)| [flag, name, value])
}
