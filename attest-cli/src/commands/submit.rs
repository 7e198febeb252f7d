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
use attest_protocol::{nix::StorePath, trust::Status};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use serde_json::json;

use crate::{
    args::{Json, Targets, duration},
    exit::Exit,
    print::{self, count, verdict},
};

const POLL: Duration = Duration::from_millis(20);
/// How long builders get to answer before their silence is worth a line.
const GRACE: Duration = Duration::from_secs(2);
/// How long a flake is evaluated here while the builders are at it themselves.
const JUST_IN_CASE: Duration = Duration::from_secs(20);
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
    let mut submitted = submit(client, file.as_deref(), names, args.closure, args.expires)?;
    let (request, drvs) = (submitted.request, submitted.derivations.clone());
    let flakes: Vec<_> = submitted.flakes.iter().map(|(_, name)| name.clone()).collect();
    let parts = [(drvs.len(), "derivation"), (flakes.len(), "flake attribute")];
    let parts = parts.into_iter().filter(|(number, _)| *number > 0).map(|(number, noun)| count(number, noun));
    note!("Submitted {}.", Vec::from_iter(parts).join(" and "));
    if !args.wait {
        let status = client.status()?;
        let has_builder = status.builder.is_some() || status.peers.iter().any(|peer| peer.gets_requests);
        if !has_builder {
            print::warn(match status.peers.iter().any(|peer| peer.builder) {
                true => {
                    "no connected builder is one that you follow or added as a peer, so none gets the request; see `attest trust add`"
                }
                false => "no builder is connected; the request stays open for those that come",
            });
        }
        reserve(client, &mut submitted, if has_builder { GRACE } else { Duration::ZERO })?;
        let fallback =
            submitted.fallback.map(|(request, drvs)| json!({ "request": request, "derivations": drvs }));
        match args.format.json {
            true => print::json(
                &json!({ "request": request, "derivations": drvs, "flakes": flakes, "fallback": fallback }),
            )?,
            false => {
                drvs.iter().for_each(|drv| say!("{drv}"));
                flakes.iter().for_each(|flake| say!("{flake}"));
            }
        }
        return Ok(Exit::Done);
    }

    let progress = wait(client, &mut submitted, args.timeout.unwrap_or(args.expires))?;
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
    if !progress.settled && submitted.fallback.is_none() {
        reserve(client, &mut submitted, Duration::ZERO)?;
    }
    Ok(if failed && exit == Exit::Undecided { Exit::Failed } else { exit })
}

/// Leaves the node the flakes' derivations, since a builder may turn out to need them when nobody is watching.
fn reserve(client: &Client, submitted: &mut Submitted, grace: Duration) -> Result<()> {
    if submitted.flakes.is_empty() {
        return Ok(());
    }
    let (start, mut progress) = (Instant::now(), client.progress(submitted.request)?);
    let has_begun =
        |builder: &BuilderProgress| builder.doing.as_ref().is_none_or(|doing| !doing.starts_with("fetching"));
    while !progress.builders.iter().any(has_begun) && start.elapsed() < grace {
        std::thread::sleep(POLL);
        progress = client.progress(submitted.request)?;
    }
    let unevaluated = submitted.unevaluated(&progress);
    let patience = (unevaluated.is_none() && !progress.builders.is_empty()).then_some(JUST_IN_CASE);
    if (unevaluated.is_some() || !progress.settled) && client.reserve_derivations(submitted, patience)? {
        match unevaluated {
            Some((builder, reason)) => note_unevaluated(builder, reason),
            None => note!(
                "A builder that cannot evaluate a flake gets its derivations, and that evaluation is not attested."
            ),
        }
    }
    Ok(())
}

fn note_unevaluated(builder: &str, reason: &str) {
    note!("{builder} gets the derivations from here, so that evaluation is not attested: {reason}");
}

fn wait(client: &Client, submitted: &mut Submitted, timeout: Duration) -> Result<Progress> {
    let (start, mut board, mut has_evaluated) = (Instant::now(), Board::default(), false);
    loop {
        let asked = Instant::now();
        let progress = client.progress_of(submitted)?;
        let unevaluated = submitted.unevaluated(&progress);
        if !has_evaluated && !submitted.flakes.is_empty() && (unevaluated.is_some() || progress.settled) {
            has_evaluated = true;
            unevaluated.iter().for_each(|_| board.show("here", "here", "evaluating".to_owned()));
            let is_sent = client.send_derivations(
                submitted,
                Some(timeout.saturating_sub(start.elapsed()).max(JUST_IN_CASE)),
            )?;
            board.hide("here");
            if is_sent {
                let (builder, reason) =
                    unevaluated.unwrap_or(("Each builder", "its Nix does not find all these packages"));
                board.screen.suspend(|| note_unevaluated(builder, reason));
                continue;
            }
        }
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
