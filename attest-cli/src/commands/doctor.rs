//! `doctor`.

use anyhow::Result;
use attest_node::{Client, ops::Severity};
use console::style;

use crate::{exit::Exit, print};

pub(crate) fn run(client: &Client, json: bool) -> Result<Exit> {
    let findings = client.doctor()?;
    if json {
        print::json(&serde_json::json!({ "findings": findings }))?;
    } else {
        let width = findings.iter().map(|found| found.check.len()).max().unwrap_or(0);
        for found in &findings {
            let mark = match found.severity {
                Severity::Ok => style("ok     ").green(),
                Severity::Warning => style("warning").yellow(),
                _ => style("problem").red(),
            };
            say!("{}  {:width$}  {}", mark.bold(), found.check, found.finding);
            found.fix.iter().for_each(|fix| say!("         {:width$}  fix: {fix}", ""));
        }
    }
    let broken = findings.iter().any(|found| found.severity == Severity::Problem);
    Ok(if broken { Exit::Failed } else { Exit::Done })
}
