//! The commands of the intensional store and the caches.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use attest_node::{
    Client, Home,
    reports::OutputReport,
    store::{GcOptions, Tuning},
};
use attest_protocol::trust::{Confirmation, Status};
use bytesize::ByteSize;
use clap::Subcommand;

use super::{build, cache, query};
use crate::{
    Exit,
    args::{Json, Targets, duration},
    print::{self, count},
};

/// What `gc` releases when it is told neither an age nor a size.
const DEFAULT_AGE: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Install an accepted result into the local store, with no edit to nix.conf
    Fetch {
        #[command(flatten)]
        targets: Targets,
        /// Install the content-addressed form
        #[arg(long)]
        cas: bool,
        /// Make this link to it, in place of a root that `attest gc` looks after
        #[arg(long, short, value_name = "LINK")]
        out_link: Option<PathBuf>,
    },
    /// Build on content-addressed inputs, so that an unchanged result stops the rebuilding
    Build {
        #[command(flatten)]
        targets: Targets,
        /// Builds at once [default: one for each processor]
        #[arg(long, short)]
        jobs: Option<NonZeroUsize>,
        /// Patch a dependent instead of rebuilding it when its inputs changed only in their references. This can be wrong
        #[arg(long)]
        assume_agnostic: bool,
        /// Make this link to it, in place of a root that `attest gc` looks after
        #[arg(long, short, value_name = "LINK")]
        out_link: Option<PathBuf>,
        #[command(flatten)]
        format: Json,
    },
    /// Release what attest keeps from Nix's garbage collector. Signed logs stay
    Gc {
        /// Release roots at least this old [default: 30d, unless --max-size is given]
        #[arg(long, value_parser = duration, value_name = "TIME")]
        older_than: Option<Duration>,
        /// Release the oldest roots until the rest fit in this size, such as 50GiB
        #[arg(long, value_name = "SIZE")]
        max_size: Option<ByteSize>,
        /// Only show what would be released
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        format: Json,
    },
    /// Choose binary caches to take NAR bytes from. They are not trusted
    #[command(subcommand)]
    Mirror(Mirror),
    /// Look at and tune the narinfo and NAR caches
    #[command(subcommand)]
    Cache(cache::Command),
}

#[derive(Subcommand)]
pub(crate) enum Mirror {
    /// Ask this binary cache before peers
    Add {
        /// Its http or https URL
        url: String,
    },
    /// Stop asking it
    Remove {
        /// Its URL
        url: String,
    },
}

pub(crate) fn run(_home: &Home, client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Fetch { targets, cas, out_link } => fetch(client, &targets, cas, out_link),
        Command::Build { targets, jobs, assume_agnostic, out_link, format } => {
            let mut options = attest_node::store::BuildOptions::default();
            (options.jobs, options.assume_agnostic, options.out_link) = (jobs, assume_agnostic, out_link);
            build::build(client, &targets, &options, format.json)
        }
        Command::Gc { older_than, max_size, dry_run, format } => {
            let mut options = GcOptions::default();
            options.older_than = older_than.or(max_size.is_none().then_some(DEFAULT_AGE));
            (options.max_size, options.dry_run) = (max_size.map(|size| size.0), dry_run);
            gc(client, &options, format.json)
        }
        Command::Mirror(Mirror::Add { url }) => client.tune(&[Tuning::AddMirror(url)]).map(|()| Exit::Done),
        Command::Mirror(Mirror::Remove { url }) => {
            client.tune(&[Tuning::RemoveMirror(url)]).map(|()| Exit::Done)
        }
        Command::Cache(command) => cache::run(client, command),
    }
}

fn fetch(client: &Client, targets: &Targets, cas: bool, link: Option<PathBuf>) -> Result<Exit> {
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
            return Ok(query::exit(&results).max(Exit::Undecided));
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
    client.fetch(&paths, link.as_deref())?;
    paths.iter().for_each(|path| say!("{path}"));
    Ok(Exit::Done)
}

fn gc(client: &Client, options: &GcOptions, json: bool) -> Result<Exit> {
    let report = client.gc(options)?;
    if json {
        print::json(&report)?;
    } else {
        report.released.iter().for_each(|path| say!("{path}"));
    }
    let (verb, released) =
        (if options.dry_run { "Would release" } else { "Released" }, count(report.released.len(), "root"));
    note!("{verb} {released}; {} kept, with {}.", report.kept, ByteSize(report.kept_bytes));
    if !options.dry_run && !report.released.is_empty() {
        note!("`nix-store --gc` now frees them.");
    }
    Ok(Exit::Done)
}
