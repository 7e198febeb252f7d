//! `eval export` and `eval retract`.

use anyhow::Result;
use attest_node::Client;
use clap::Subcommand;

use crate::{
    args::Json,
    exit::Exit,
    print::{self, count},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write accepted evaluations into Nix's own cache, so that `nix build` skips evaluating
    Export {
        /// The flake
        flake: String,
        #[command(flatten)]
        format: Json,
    },
    /// Take back this node's evaluation of an attribute
    Retract {
        /// The attribute, or FLAKE#* for all packages
        #[arg(value_name = "FLAKE#ATTR")]
        target: String,
        /// Why, for the log
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
    },
}

pub(crate) fn run(client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Export { flake, format } => match client.export_evaluations(&flake)? {
            exported if format.json => print::json(&exported)?,
            exported => say!("Wrote {} to {}.", count(exported.packages, "package"), exported.file.display()),
        },
        Command::Retract { target, reason } => {
            say!("Retracted {}.", count(client.retract_evaluation(&target, reason)?, "evaluation"));
        }
    }
    Ok(Exit::Done)
}
