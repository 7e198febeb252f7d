//! `requests` and `requests cancel`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use attest_node::{
    Client,
    reports::{RequestReport, RequestState},
};
use clap::Subcommand;
use console::style;

use crate::{
    args::Json,
    exit::Exit,
    print::{self, count, roughly, short},
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// Also list those that are decided and have not expired
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Json,
}

#[derive(Subcommand)]
enum Action {
    /// End requests. Builders stop their builds, and what they have signed stays
    Cancel {
        /// Ids from `attest requests`, or their first characters
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<String>,
        /// Every open request
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
}

pub(crate) fn run(client: &Client, args: Args) -> Result<Exit> {
    if let Some(Action::Cancel { ids, all }) = args.action {
        let cancelled = client.cancel_requests((!all).then_some(ids))?;
        cancelled
            .iter()
            .for_each(|it| note!("Cancelled request {}, for {}.", short(it.id), it.targets.join(", ")));
        match cancelled.is_empty() {
            true => note!("No request is open."),
            false => note!("Connected builders stop now, and the others when they next connect."),
        }
        return Ok(Exit::Done);
    }
    let requests = client.requests(args.all)?;
    if args.format.json {
        print::json(&serde_json::json!({ "requests": requests }))?;
    } else if requests.is_empty() {
        note!("No request is open.");
    } else {
        requests.iter().for_each(show);
    }
    Ok(Exit::Done)
}

fn show(request: &RequestReport) {
    let state = match request.state {
        RequestState::Building => style(request.state).green(),
        RequestState::Stuck => style(request.state).red(),
        RequestState::Waiting => style(request.state).yellow(),
        _ => style(request.state).dim(),
    };
    say!("{}  {state:8}  {}", short(request.id), style(request.targets.join(", ")).bold());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let [age, left] = [now.saturating_sub(request.made), request.expires.saturating_sub(now)]
        .map(|it| roughly(Duration::from_secs(it)));
    say!("  {}, asked for {age} ago; it expires in {left}", count(request.total, "derivation"));
    for builder in &request.builders {
        let reason = builder.setbacks.first().map(|it| format!(": {}", it.reason)).unwrap_or_default();
        say!("  {}: {}/{} {}{reason}", builder.key.name(), builder.attested, request.total, builder.state());
    }
    match (&request.absent[..], &request.builders[..]) {
        ([], []) if request.state == RequestState::Waiting => {
            say!("  no builder has answered; see `attest peer list`")
        }
        ([], _) => {}
        (absent, _) => say!("  no answer from {}; see `attest peer list`", print::names(absent)),
    }
}
