//! `proof export` and `proof verify`.

use std::path::Path;

use anyhow::Result;
use attest_node::{Client, reports::verify_proof};
use attest_protocol::trust::Policy;

use super::query;
use crate::{
    Exit,
    args::Targets,
    print::{self, count, key_name},
};

pub(crate) fn export(client: &Client, targets: &Targets, deep: bool, file: &Path) -> Result<Exit> {
    client.export_proof_typed(targets.file.as_deref(), &targets.names, deep, file)?;
    note!("Wrote {0}. Check it with `attest proof verify {0} --policy FILE`.", file.display());
    Ok(Exit::Done)
}

pub(crate) fn verify(file: &Path, policy: Policy, deep: bool, json: bool) -> Result<Exit> {
    let report = verify_proof(file, policy, deep)?;
    if json {
        let results = query::to_json(&report.results)?;
        print::json(&serde_json::json!({ "results": results, "checkpoints": report.checkpoints }))?;
    } else {
        query::print_all(&report.results);
        let logs = report
            .checkpoints
            .iter()
            .map(|(key, size)| format!("{} at {}", key_name(key), count(size, "entry")));
        match Vec::from_iter(logs).join(", ") {
            logs if logs.is_empty() => say!("\nThis rests on no builder's log."),
            logs => say!("\nThis rests on the logs of {logs}."),
        }
        say!("A proof cannot show a later retraction or revocation, nor votes that its maker left out.");
    }
    Ok(query::exit(&report.results))
}
