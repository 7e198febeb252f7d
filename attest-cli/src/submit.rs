//! `submit`, with live progress by builder.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_node::{
    Client,
    reports::{BuilderProgress, OutputReport, Progress},
};
use attest_protocol::{log::Hash, trust::Status};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::{
    Exit, args,
    print::{self, count},
    query,
};

const POLL: Duration = Duration::from_millis(20);
/// How long builders get to answer before their silence is worth a line.
const GRACE: Duration = Duration::from_secs(2);
/// Past this many outputs, the accepted ones are only counted.
const SHOWN: usize = 12;
const LOG_LINES: usize = 25;

pub(crate) fn submit(client: &Client, args: &args::Submit) -> Result<Exit> {
    let (request, drvs) = client.submit(args.targets.resolve(client)?, args.closure, args.expires)?;
    note!("Submitted {}.", count(drvs.len(), "derivation"));
    if !args.wait {
        let status = client.status()?;
        if status.builder.is_none() && !status.peers.iter().any(|peer| peer.builder) {
            print::warn("no builder is connected; the request stays open for those that come");
        }
        match args.format.json {
            true => print::json(&serde_json::json!({ "request": request, "derivations": drvs }))?,
            false => drvs.iter().for_each(|drv| say!("{drv}")),
        }
        return Ok(Exit::Done);
    }

    let progress = wait(client, request, args.timeout.unwrap_or(args.expires))?;
    let mut results = client.query(drvs, false)?;
    let (exit, failed) = (query::exit(&results), report_setbacks(&progress, &results));
    if !progress.settled {
        note!("Timed out. The request stays open; see `attest query` later.");
    }
    let all = results.len();
    if all > SHOWN && !args.format.json {
        results.retain(|result| result.status != Status::Accepted);
        say!("{} of {all} outputs accepted", all - results.len());
    }
    query::show(&results, args.format.json)?;
    Ok(if failed && exit == Exit::Undecided { Exit::Failed } else { exit })
}

fn wait(client: &Client, request: Hash, timeout: Duration) -> Result<Progress> {
    let (start, mut board) = (Instant::now(), Board::default());
    loop {
        let asked = Instant::now();
        let progress = client.progress(request)?;
        for builder in &progress.builders {
            board.show(&builder.key.to_string(), builder.key.name(), describe(builder, progress.total));
        }
        let silent = progress.builders.is_empty() && progress.absent.is_empty();
        if start.elapsed() > GRACE && (silent || !progress.absent.is_empty()) {
            let whom = if silent { "a builder".to_owned() } else { progress.absent.join(", ") };
            board.show("", "waiting", format!("for {whom} to connect; see `attest status`"));
        } else {
            board.hide("");
        }
        if progress.settled || start.elapsed() >= timeout {
            board.lines.values().for_each(|(bar, _)| bar.finish());
            return Ok(progress);
        }
        // A large request is costly to sum up, so it is asked about less often.
        std::thread::sleep(POLL.max(asked.elapsed() * 4).min(timeout.saturating_sub(start.elapsed())));
    }
}

fn describe(builder: &BuilderProgress, total: usize) -> String {
    let state = match (&builder.doing, builder.setbacks.first()) {
        (Some(_), _) if !builder.connected => "away",
        (Some(doing), _) => doing,
        (None, Some(setback)) if setback.failed => "failed",
        (None, Some(_)) => "refused",
        (None, None) => "attested",
    };
    let untrusted = if builder.operator.is_none() { " (not trusted here)" } else { "" };
    format!("{}/{total} {state}{untrusted}", builder.attested)
}

/// Prints why what is not accepted was not attested. Returns whether a build failed.
fn report_setbacks(progress: &Progress, results: &[OutputReport]) -> bool {
    let open = |drv| {
        results.iter().any(|result| result.drv.as_ref() == Some(drv) && result.status != Status::Accepted)
    };
    let (mut failed, mut shown) = (false, Vec::new());
    for builder in &progress.builders {
        for setback in builder.setbacks.iter().filter(|setback| open(&setback.drv)) {
            let verb = if setback.failed { "failed to build" } else { "refused" };
            note!("{} {verb} {}: {}", builder.key.name(), setback.drv.name(), setback.reason);
            let lines: Vec<&str> = setback.log_tail.lines().collect();
            if !shown.contains(&&setback.log_tail) {
                lines[lines.len().saturating_sub(LOG_LINES)..].iter().for_each(|line| note!("  > {line}"));
                shown.push(&setback.log_tail);
            }
            failed |= setback.failed;
        }
    }
    failed
}

/// A line for each builder: redrawn on a terminal, and elsewhere printed when it changes.
#[derive(Default)]
struct Board {
    screen: MultiProgress,
    lines: BTreeMap<String, (ProgressBar, String)>,
}

impl Board {
    fn show(&mut self, id: &str, name: &str, text: String) {
        let (bar, shown) = self.lines.entry(id.to_owned()).or_insert_with(|| {
            let look = ProgressStyle::with_template("{spinner} {prefix:12.bold} {wide_msg}");
            let bar = ProgressBar::new_spinner()
                .with_style(look.unwrap_or_else(|_| ProgressStyle::default_spinner()));
            let bar = self.screen.add(bar.with_prefix(name.to_owned()));
            bar.enable_steady_tick(Duration::from_millis(100));
            (bar, String::new())
        });
        if *shown != text {
            if self.screen.is_hidden() {
                note!("  {name}: {text}");
            }
            bar.set_message(text.clone());
            *shown = text;
        }
    }

    fn hide(&mut self, id: &str) {
        if let Some((bar, _)) = self.lines.remove(id) {
            bar.finish_and_clear();
        }
    }
}
