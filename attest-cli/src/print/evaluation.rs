//! How builders' evaluations of an attribute are shown.

use attest_node::{flakes::EvaluationReport, reports::OutputReport};
use attest_protocol::trust::Status;
use console::style;

use super::{count, key_name};
use crate::print;

/// The lines above an attribute's first output, or in place of it.
pub(crate) fn print_evaluation(report: &EvaluationReport, result: &OutputReport) {
    let name = style(format!("{}#{}", report.flake, report.attribute)).bold();
    let voter = |signer, operator: &Option<String>| operator.clone().unwrap_or_else(|| key_name(signer));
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
            Status::Accepted => say!("  the builders agree that it is not a package"),
            Status::Disputed => {
                say!("  the evaluations differ, and none is accepted; the quorum is {}", report.rule)
            }
            _ => say!(
                "  its evaluation lacks {}: the quorum is {}",
                count(report.missing, "vote"),
                report.rule
            ),
        }
    }
}
