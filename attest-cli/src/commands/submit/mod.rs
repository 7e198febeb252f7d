//! `submit`.

mod flakes;
mod interrupt;
mod log;
mod summary;
mod wait;

use std::time::Duration;

use anyhow::Result;
use attest_node::{Client, flakes::Submitted, reports::OutputReport};
use attest_protocol::trust::Status;
use serde_json::json;

use self::wait::{Ending, Waiter};
use crate::{
    args::{Json, Named, Targets, duration},
    exit::Exit,
    print::{self, count, roughly, short, verdict},
};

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
    /// Show progress until the result is decided
    #[arg(long)]
    wait: bool,
    /// Wait, and print one builder's log as it builds
    #[arg(short = 'L', long)]
    print_build_logs: bool,
    /// Stop waiting after this long, such as 30s or 2h. The request stays open
    #[arg(long, value_parser = duration, value_name = "TIME")]
    timeout: Option<Duration>,
    /// How long builders that are away may still take the request
    #[arg(long, value_parser = duration, default_value = "24h", value_name = "TIME")]
    expires: Duration,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    let Named { file, names, .. } = args.targets.given_to(client)?;
    let submit = if args.runtime { Client::submit_runtime } else { Client::submit_typed };
    let submitted = submit(client, file.as_deref(), &names, args.closure, args.expires)?;
    let waits = args.wait || args.print_build_logs;
    let waiter = waits.then(|| Waiter::new(client, &submitted, args.print_build_logs)).transpose()?;
    let parts = [(submitted.derivations.len(), "derivation"), (submitted.flakes.len(), "flake attribute")];
    let parts = parts.into_iter().filter(|(number, _)| *number > 0).map(|(number, noun)| count(number, noun));
    let line =
        format!("Submitted {} as request {}.", Vec::from_iter(parts).join(" and "), short(submitted.request));
    match waiter {
        Some(waiter) => {
            waiter.board.above(|| note!("{line}"));
            see_through(client, submitted, waiter, args)
        }
        None => {
            note!("{line} `attest requests` shows how it goes.");
            leave(client, submitted, args.format.json)
        }
    }
}

fn leave(client: &Client, mut submitted: Submitted, json: bool) -> Result<Exit> {
    let status = client.status()?;
    let has_builder = status.builder.is_some() || status.peers.iter().any(|peer| peer.gets_requests);
    match status.peers.iter().find(|peer| peer.builder).and_then(|peer| peer.key.as_ref()) {
        _ if has_builder => {}
        Some(key) => print::warn(&format!(
            "no connected builder is one that you follow or added as a peer, so none gets the request; to use {}, run `attest trust add {key}`",
            key.name()
        )),
        None => print::warn("no builder is connected; the request stays open for those that come"),
    }
    flakes::reserve(client, &mut submitted, has_builder)?;
    let Submitted { request, derivations, flakes, fallback, .. } = submitted;
    let flakes = Vec::from_iter(flakes.into_iter().map(|(_, name)| name));
    if json {
        let fallback = fallback.map(|(request, drvs)| json!({ "request": request, "derivations": drvs }));
        print::json(
            &json!({ "request": request, "derivations": derivations, "flakes": flakes, "fallback": fallback }),
        )?;
    } else {
        derivations.iter().for_each(|drv| say!("{drv}"));
        flakes.iter().for_each(|flake| say!("{flake}"));
    }
    Ok(Exit::Done)
}

fn see_through(client: &Client, mut submitted: Submitted, mut waiter: Waiter, args: &Args) -> Result<Exit> {
    let timeout = args.timeout.unwrap_or(args.expires);
    let (progress, ending) = waiter.wait(&mut submitted, timeout)?;
    let mut results = client.query_submitted(&submitted)?;
    let is_held = |result: &OutputReport| {
        result.status != Status::Accepted
            && result.drv.as_ref().is_some_and(|drv| progress.held.contains(drv))
    };
    // Sources that builders hold are left out, unless they are all that was asked for.
    let held = if results.iter().all(is_held) { 0 } else { results.extract_if(.., |it| is_held(it)).count() };
    if held > 0 {
        note!(
            "Builders had {} already. A download that matches its hash needs no vote.",
            count(held, "source")
        );
    }
    let (exit, failed) = (Exit::of(&results), summary::report_setbacks(&progress, &results, &submitted));
    let stays = interrupt::stays_open(&interrupt::ids(&submitted));
    match &ending {
        Ending::Settled => {}
        Ending::TimedOut => note!("Timed out after {}. {stays}", roughly(timeout)),
        Ending::OutOfReach(why) => note!("Stopped waiting, since {why}.\n{stays}"),
    }
    match args.format.json {
        true => verdict::show(&results, true).map(drop)?,
        false => summary::print(client, &submitted, results),
    }
    if ending != Ending::Settled && submitted.fallback.is_none() {
        flakes::reserve(client, &mut submitted, false)?;
    }
    Ok(if failed && exit == Exit::Undecided { Exit::Failed } else { exit })
}
