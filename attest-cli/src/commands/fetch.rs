//! `fetch`.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use attest_node::{
    Client,
    reports::{Obstacle, OutputReport},
    store::Fetching,
};
use attest_protocol::trust::{Confirmation, Status};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    args::Targets,
    exit::Exit,
    print::{self, count, roughly},
};

/// How often progress is printed where there is no terminal.
const PRINT_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Install the content-addressed form
    #[arg(long)]
    cas: bool,
    /// Make this link to it, in place of a root that `attest gc` looks after
    #[arg(long, short, value_name = "LINK")]
    out_link: Option<PathBuf>,
}

pub(crate) fn run(client: &Client, Args { targets, cas, out_link }: Args) -> Result<Exit> {
    let mut paths = Vec::new();
    let targets = targets.given_to(client)?;
    client.expect_running()?;
    for (target, chosen) in client.resolve_outputs(targets.file.as_deref(), &targets.names)? {
        let mut results = client.query(vec![target.clone()], false)?;
        let outputs = Vec::from_iter(results.iter().filter_map(|result| result.output.clone()));
        if let Some(name) = chosen.iter().find(|name| !outputs.contains(name)) {
            bail!("{target} has no output `{name}`; choose from {}", outputs.join(", "));
        }
        results.retain(|result| {
            chosen.is_empty() || result.output.as_ref().is_some_and(|it| chosen.contains(it))
        });
        // A `$cas` needs only one accepted output that maps to it.
        if results.iter().any(|result| result.cas.as_ref() == Some(&target)) {
            paths.push(target);
            continue;
        }
        let can_be_had = |result: &OutputReport| match result.status {
            Status::Accepted => result.served || result.proves_itself,
            // Only bytes that are accepted have a `$cas`.
            _ => result.served && !cas,
        };
        if let Some(open) = results.iter().find(|result| !can_be_had(result)) {
            let name = open.out.as_ref().unwrap_or(&target);
            let is_contradicted = open.confirmation == Some(Confirmation::Contradicted);
            let state = if is_contradicted { "contradicted".to_owned() } else { open.status.to_string() };
            let next = match open.obstacle {
                Some(Obstacle::VotesMissing) if !is_contradicted => {
                    format!("ask for builds with `attest submit --runtime --wait {target}`")
                }
                _ => format!("`attest query {target}` says why"),
            };
            note!("{name} is {state}, so nothing was fetched; {next}");
            open.cache_problems.iter().for_each(|problem| print::warn(problem));
            return Ok(Exit::of(&results).max(Exit::Undecided));
        }
        results.sort_by_key(|result| result.output.as_deref() != Some("out"));
        for result in results {
            let Some(out) = result.out else { continue };
            if result.status != Status::Accepted {
                note!("{out} is {}, and is taken on a cache's signature.", result.status);
            }
            paths.push(if cas { client.address(&out)? } else { out });
        }
    }
    let mut meter = Meter::new();
    let fetched = client.fetch_watched(&paths, out_link.as_deref(), &mut |event| meter.show(event));
    meter.bar.finish_and_clear();
    fetched?;
    let link = out_link.map(|link| format!(" The link is {}.", link.display())).unwrap_or_default();
    match meter.amount {
        (0, _) => note!("The store has all of it already, and its files are intact.{link}"),
        (paths, bytes) => note!(
            "Fetched {}, {}, in {}.{link}",
            count(paths, "path"),
            ByteSize(bytes),
            roughly(meter.start.elapsed())
        ),
    }
    paths.iter().for_each(|path| say!("{path}"));
    Ok(Exit::Done)
}

/// Shows bytes and the time left: as a bar on a terminal, and elsewhere as a line now and then.
struct Meter {
    bar: ProgressBar,
    /// The paths and bytes to download, and when that began.
    amount: (usize, u64),
    start: Instant,
    /// When a line was last printed, and how long the next waits. That doubles, so a long download stays brief.
    printed: (Instant, Duration),
}

impl Meter {
    fn new() -> Self {
        let look = ProgressStyle::with_template("{bar:24} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let start = Instant::now();
        Self {
            bar: ProgressBar::new(0).with_style(look),
            amount: (0, 0),
            start,
            printed: (start, PRINT_EVERY),
        }
    }

    fn show(&mut self, event: Fetching) {
        let (done, total, text) = match event {
            Fetching::Checking { done, total } => {
                self.start = Instant::now();
                (done, total, format!("checking the {} that the store has", ByteSize(total)))
            }
            Fetching::Downloading { paths, done, total } => {
                self.amount = (paths, total);
                let left =
                    self.start.elapsed().as_secs_f64() * total.saturating_sub(done) as f64 / done as f64;
                let left = Duration::try_from_secs_f64(left.ceil())
                    .map(|left| format!(", about {} left", roughly(left)));
                (
                    done,
                    total,
                    format!("{} of {}{}", ByteSize(done), ByteSize(total), left.unwrap_or_default()),
                )
            }
            _ => return,
        };
        if self.bar.is_hidden() && self.printed.0.elapsed() >= self.printed.1 && (1..total).contains(&done) {
            note!("  {text}");
            self.printed = (Instant::now(), (self.printed.1 * 2).min(Duration::from_secs(60)));
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.set_message(text);
    }
}
