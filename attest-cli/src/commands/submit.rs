//! `submit`, with live progress by builder.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_node::{
    Client,
    flakes::Submitted,
    reports::{BuilderProgress, OutputReport, Progress},
};
use attest_protocol::{log::Hash, nix::StorePath, trust::Status};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::{
    args::{Json, Targets, duration},
    exit::Exit,
    print::{self, count, verdict},
};

const POLL: Duration = Duration::from_millis(20);
/// How long builders get to answer before their silence is worth a line.
const GRACE: Duration = Duration::from_secs(2);
/// Past this many outputs, the accepted ones are only counted.
const SHOWN: usize = 12;
const LOG_LINES: usize = 25;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Also attest every build dependency
    #[arg(long)]
    closure: bool,
    /// Also attest all that the targets need to run. Only those and the targets decide the exit code
    #[arg(long)]
    runtime: bool,
    /// Show progress until there is a verdict that more answers are not needed for
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this long, such as 30s or 2h. The request stays open
    #[arg(long, value_parser = duration)]
    timeout: Option<Duration>,
    /// How long builders that are away may still take the request
    #[arg(long, value_parser = duration, default_value = "24h", value_name = "TIME")]
    expires: Duration,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    let Targets { file, names } = &args.targets;
    let submit = if args.runtime { Client::submit_runtime } else { Client::submit_typed };
    let submitted = submit(client, file.as_deref(), names, args.closure, args.expires)?;
    let (request, drvs) = (submitted.request, &submitted.derivations);
    let flakes: Vec<_> = submitted.flakes.iter().map(|(_, name)| name).collect();
    let parts = [(drvs.len(), "derivation"), (flakes.len(), "flake attribute")];
    let parts = parts.into_iter().filter(|(number, _)| *number > 0).map(|(number, noun)| count(number, noun));
    note!("Submitted {}.", Vec::from_iter(parts).join(" and "));
    if !args.wait {
        let status = client.status()?;
        if status.builder.is_none() && !status.peers.iter().any(|peer| peer.gets_requests) {
            print::warn(match status.peers.iter().any(|peer| peer.builder) {
                true => {
                    "no connected builder is one that you follow or added as a peer, so none gets the request; see `attest trust add`"
                }
                false => "no builder is connected; the request stays open for those that come",
            });
        }
        match args.format.json {
            true => print::json(
                &serde_json::json!({ "request": request, "derivations": drvs, "flakes": flakes }),
            )?,
            false => {
                drvs.iter().for_each(|drv| say!("{drv}"));
                flakes.iter().for_each(|flake| say!("{flake}"));
            }
        }
        return Ok(Exit::Done);
    }

    let progress = wait(client, request, args.timeout.unwrap_or(args.expires))?;
    let mut results = client.query_submitted(&submitted)?;
    let is_held = |result: &OutputReport| {
        result.status != Status::Accepted
            && result.drv.as_ref().is_some_and(|drv| progress.held.contains(drv))
    };
    // Sources that builders hold are left out, unless they are all that was asked for.
    let held = if results.iter().all(is_held) { 0 } else { results.extract_if(.., |it| is_held(it)).count() };
    if held > 0 {
        note!(
            "Builders had {} already. A fixed output that matches its hash needs no vote.",
            count(held, "source")
        );
    }
    let exit = Exit::of(&results);
    let failed = report_setbacks(&progress, &results, &submitted);
    if !progress.settled {
        note!("Timed out. The request stays open; see `attest query` later.");
    }
    let all = results.len();
    if all > SHOWN && !args.format.json {
        results.retain(|result| result.status != Status::Accepted);
        say!("{} of {all} outputs accepted", all - results.len());
    }
    verdict::show(&results, args.format.json)?;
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
fn report_setbacks(progress: &Progress, results: &[OutputReport], submitted: &Submitted) -> bool {
    let flake =
        |drv: &StorePath| submitted.flakes.iter().find(|(ticket, _)| ticket == drv).map(|(_, name)| name);
    let open = |drv| {
        let is_its = |result: &OutputReport| match flake(drv) {
            Some(_) => result.evaluation.is_some(),
            None => result.drv.as_ref() == Some(drv),
        };
        results.iter().any(|result| is_its(result) && result.status != Status::Accepted)
    };
    let (mut failed, mut shown) = (false, Vec::new());
    for builder in &progress.builders {
        for setback in builder.setbacks.iter().filter(|setback| open(&setback.drv)) {
            let (verb, what) = match flake(&setback.drv) {
                Some(name) => ("failed on", name.as_str()),
                None => ("failed to build", setback.drv.name()),
            };
            let verb = if setback.failed { verb } else { "refused" };
            note!("{} {verb} {what}: {}", builder.key.name(), setback.reason);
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
