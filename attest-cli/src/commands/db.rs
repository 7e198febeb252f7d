//! `db verify` and `db resume`.

use std::time::{Duration, Instant};

use anyhow::Result;
use attest_node::{Client, reports::DatabaseReport};
use clap::Subcommand;

use crate::{
    args::{Json, duration},
    exit::Exit,
    print::{self, count},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check every log against its checkpoint, and fetch again what is damaged
    Verify {
        /// How long to wait for peers to return what was damaged
        #[arg(long, value_parser = duration, default_value = "60s")]
        timeout: Duration,
        #[command(flatten)]
        format: Json,
    },
    /// Let a restored node sign again without asking peers. If one has more of its log, the key is lost
    Resume,
}

pub(crate) fn run(client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Verify { timeout, format } => verify(client, timeout, format.json),
        Command::Resume => {
            say!("Signing resumes after {}.", count(client.resume_signing()?, "entry"));
            Ok(Exit::Done)
        }
    }
}

fn verify(client: &Client, timeout: Duration, json: bool) -> Result<Exit> {
    let (running, report) = (client.reload()?, client.verify_database()?);
    for log in report.logs.iter().filter(|log| log.sound < log.size) {
        note!("The log of {} is damaged from entry {} of {}.", log.signer, log.sound, log.size);
    }
    report.problems.iter().for_each(|problem| note!("Damage: {problem}."));
    let whole = !report.is_damaged() || (running && refetched(client, &report, timeout));
    let entries = count(report.logs.iter().map(|log| log.size).sum::<u64>(), "entry");
    let outcome = match (report.is_damaged(), whole, running) {
        (false, ..) => format!("{entries} in {} match their checkpoints.", count(report.logs.len(), "log")),
        (true, true, _) => "Repaired: every log is whole again.".to_owned(),
        (true, false, true) => {
            "Repaired what was here; the rest comes once a peer that has it connects.".to_owned()
        }
        (true, false, false) => "Repaired what was here; start the node to fetch the rest.".to_owned(),
    };
    if json {
        let (logs, problems) = (&report.logs, &report.problems);
        print::json(
            &serde_json::json!({ "damaged": report.is_damaged(), "whole": whole, "logs": logs, "problems": problems }),
        )?;
    } else {
        say!("{outcome}");
    }
    if report.is_damaged() {
        note!("The damaged database is kept in the home as data/db.damaged-*; remove it when all is well.");
    }
    Ok(if whole { Exit::Done } else { Exit::Undecided })
}

/// Waits for the node to restart on its repaired database, and to hold all that it held before.
fn refetched(client: &Client, before: &DatabaseReport, timeout: Duration) -> bool {
    let start = Instant::now();
    let whole = || {
        let status = client.status().ok()?;
        let held = |signer| match status.trust.signers.iter().find(|known| known.key.id() == signer) {
            _ if signer == status.identity.public_key.id() => Some(status.own_entries),
            known => known?.entries,
        };
        Some(before.logs.iter().all(|log| held(log.signer).is_none_or(|held| held >= log.size)))
    };
    while start.elapsed() < timeout {
        if whole() == Some(true) {
            return true;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    false
}
