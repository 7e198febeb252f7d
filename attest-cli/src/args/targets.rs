//! Targets, in the forms that `nix-build` and `nix build` take.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use attest_node::{Client, EvalOptions};
use attest_protocol::nix::{STORE_DIR, StorePath};

const HEADING: &str = "Evaluation";

#[derive(clap::Args)]
pub(crate) struct Targets {
    /// Store paths, result links, FLAKE#ATTR, a folder such as `.`, or attributes of the file given with -f
    #[arg(value_name = "TARGET", required_unless_present_any = ["file", "attributes", "arg", "argstr"])]
    names: Vec<String>,
    /// A Nix file to take attributes from
    #[arg(short, long, help_heading = HEADING)]
    file: Option<PathBuf>,
    #[command(flatten)]
    evaluation: Evaluation,
}

#[derive(clap::Args)]
pub(crate) struct Evaluation {
    /// An attribute of the file, or else of ./default.nix or ./flake.nix; may be repeated
    #[arg(short = 'A', long = "attr", value_name = "ATTR", help_heading = HEADING)]
    attributes: Vec<String>,
    /// Give the file's function this argument
    #[arg(long, num_args = 2, value_names = ["NAME", "EXPR"], allow_hyphen_values = true, help_heading = HEADING)]
    arg: Vec<String>,
    /// The same with a string
    #[arg(long, num_args = 2, value_names = ["NAME", "TEXT"], allow_hyphen_values = true, help_heading = HEADING)]
    argstr: Vec<String>,
    /// Look <NAME> up here too
    #[arg(short = 'I', value_name = "PATH", help_heading = HEADING)]
    include: Vec<String>,
    /// Replace an input of the flake, which is then evaluated here
    #[arg(long, num_args = 2, value_names = ["INPUT", "FLAKE"], help_heading = HEADING)]
    override_input: Vec<String>,
}

/// Targets as the node's client takes them.
pub(crate) struct Named {
    pub file: Option<PathBuf>,
    pub names: Vec<String>,
    pub options: EvalOptions,
}

impl Targets {
    pub(crate) fn named(&self) -> Result<Named> {
        self.evaluation.apply(self.file.clone(), self.names.clone())
    }

    /// The same, and has the client evaluate with the options.
    pub(crate) fn given_to(&self, client: &Client) -> Result<Named> {
        self.named().inspect(|named| client.evaluate_with(named.options.clone()))
    }

    pub(crate) fn resolve(&self, client: &Client) -> Result<Vec<StorePath>> {
        let Named { file, names, .. } = self.given_to(client)?;
        // Evaluation can take minutes, so a stopped node is reported first.
        if file.is_some() || names.iter().any(|name| name.contains('#')) {
            client.expect_running()?;
        }
        client.resolve(file.as_deref(), &names)
    }
}

impl Evaluation {
    pub(crate) fn apply(&self, mut file: Option<PathBuf>, mut names: Vec<String>) -> Result<Named> {
        let has_arguments = !self.arg.is_empty() || !self.argstr.is_empty();
        let wants_file = (has_arguments || !self.attributes.is_empty()) && self.override_input.is_empty();
        if file.is_none() {
            names.extend(
                (names.is_empty() && (wants_file || !self.attributes.is_empty())).then(|| ".".to_owned()),
            );
            let found = names.iter().position(|name| is_nix_file(name, wants_file));
            file = found.map(|at| names.remove(at).into());
        }
        ensure!(
            file.is_some() || !has_arguments,
            "--arg and --argstr are for a Nix file, and none is named here; name one with -f"
        );
        match (&file, &names[..]) {
            _ if self.attributes.is_empty() => {}
            (Some(_), _) => names.extend(self.attributes.iter().cloned()),
            (None, [flake]) if flake.contains(':') || Path::new(flake).join("flake.nix").is_file() => {
                names = self.attributes.iter().map(|attribute| format!("{flake}#{attribute}")).collect();
            }
            _ => bail!("-A needs a Nix file or a flake, and there is none here; name one with -f"),
        }
        let is_flake = |name: &String| name.contains(['#', ':']) || (file.is_none() && is_own_folder(name));
        ensure!(
            self.override_input.is_empty() || names.iter().any(is_flake),
            "--override-input is for a flake, and none is named here; name one like .#hello"
        );
        let pairs =
            |all: &[String]| all.as_chunks().0.iter().cloned().map(|[name, value]| (name, value)).collect();
        let mut options = EvalOptions::default();
        (options.expressions, options.strings) = (pairs(&self.arg), pairs(&self.argstr));
        (options.overrides, options.search_path) = (pairs(&self.override_input), self.include.clone());
        Ok(Named { file, names, options })
    }
}

/// Whether `nix-build` would evaluate it. Unless a file is `wanted`, a flake or a store path comes first.
fn is_nix_file(name: &str, wanted: bool) -> bool {
    let (path, real) = (Path::new(name), Path::new(name).canonicalize().unwrap_or_default());
    let is_file = if path.is_dir() {
        path.join("default.nix").is_file()
    } else {
        path.is_file() && name.ends_with(".nix")
    };
    let is_flake = path.is_dir() && real.ancestors().any(|folder| folder.join("flake.nix").is_file());
    (name.starts_with('<') && name.ends_with('>')) || (is_file && (wanted || !(is_flake || is_stored(&real))))
}

fn is_own_folder(name: &str) -> bool {
    Path::new(name).canonicalize().is_ok_and(|real| real.is_dir() && !is_stored(&real))
}

/// A store may lie under another root.
fn is_stored(real: &Path) -> bool {
    real.to_string_lossy().contains(&format!("{STORE_DIR}/"))
}
