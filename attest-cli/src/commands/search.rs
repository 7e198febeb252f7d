//! `search` and `eval`, and how evaluations are shown.

use anyhow::Result;
use attest_node::{Client, flakes::EvaluationReport, reports::OutputReport};
use attest_protocol::trust::Status;
use clap::Subcommand;
use console::style;

use crate::{
    Exit,
    args::Json,
    print::{self, count, key_name},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Find a flake's packages by name and description, each with its verdict
    Search {
        /// The flake, or FLAKE#SET for a nested set. Pinned by revision or hash, it is searched without its source
        flake: String,
        /// What every hit must contain, in any case
        #[arg(value_name = "WORD", required = true)]
        words: Vec<String>,
        #[command(flatten)]
        format: Json,
    },
    /// Use or take back attested evaluations of flakes
    #[command(subcommand)]
    Eval(Eval),
}

#[derive(Subcommand)]
pub(crate) enum Eval {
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
        Command::Search { flake, words, format } => search(client, &flake, &words, format.json)?,
        Command::Eval(Eval::Export { flake, format }) => match client.export_evaluations(&flake)? {
            exported if format.json => print::json(&exported)?,
            exported => say!("Wrote {} to {}.", count(exported.packages, "package"), exported.file.display()),
        },
        Command::Eval(Eval::Retract { target, reason }) => {
            say!("Retracted {}.", count(client.retract_evaluation(&target, reason)?, "evaluation"));
        }
    }
    Ok(Exit::Done)
}

fn search(client: &Client, flake: &str, words: &[String], json: bool) -> Result<()> {
    let hits = client.search(flake, words)?;
    if json {
        return print::json(&serde_json::json!({ "results": hits }));
    }
    if hits.is_empty() {
        let words = attest_protocol::text::one_line(&words.join(" and "));
        note!("No package has {words}. Those in a nested set are found with `attest search FLAKE#SET WORD`.");
    }
    for hit in &hits {
        say!("{:8}  {}  ({})", print::status(hit.status), style(&hit.attribute).bold(), hit.name);
        hit.description.iter().for_each(|description| say!("          {description}"));
    }
    Ok(())
}

/// The lines above an attribute's first output, or in place of it.
pub(crate) fn print_evaluation(report: &EvaluationReport, result: &OutputReport) {
    let name = style(format!("{}#{}", report.flake, report.attribute)).bold();
    let voter =
        |signer, operator: &Option<String>| operator.clone().unwrap_or_else(|| key_name(signer).to_owned());
    let agreed = report.votes.iter().all(|vote| vote.leading && vote.discount.is_none());
    match &result.drv {
        Some(drv) if report.local => say!("{name}\n  is {drv}, as evaluated here"),
        Some(drv) if agreed => {
            let voters = Vec::from_iter(report.votes.iter().map(|vote| voter(&vote.signer, &vote.operator)));
            return say!("{name}\n  is {drv}, as evaluated by {}", voters.join(", "));
        }
        Some(drv) => say!("{name}\n  is {drv}"),
        None => say!("{}  {name}", print::status(result.status)),
    }
    let undecided = report.status == Status::Disputed && report.missing > 0;
    for vote in &report.votes {
        let line = format!("{} evaluated it to {}", voter(&vote.signer, &vote.operator), vote.result);
        match &vote.discount {
            Some(why) => say!("{}", style(format!("  - {line}  (not counted: {why})")).dim()),
            None if vote.leading && !undecided => say!("  {} {line}", style("✓").green()),
            None => say!("  {} {line}", style("≠").red()),
        }
    }
    if result.drv.is_none() {
        match report.status {
            Status::Accepted => say!("  it is no package"),
            _ if report.missing == 0 => say!("  no one evaluation stands alone under {}", report.rule),
            _ => say!(
                "  its evaluation lacks {}: the quorum is {}",
                count(report.missing, "vote"),
                report.rule
            ),
        }
    }
}
