//! `fetch`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use attest_node::{Client, reports::OutputReport};
use attest_protocol::trust::{Confirmation, Status};

use crate::{args::Targets, exit::Exit, print};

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
            note!("{name} is {state}, so nothing was fetched; see `attest query {target}`");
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
    client.fetch(&paths, out_link.as_deref())?;
    paths.iter().for_each(|path| say!("{path}"));
    Ok(Exit::Done)
}
