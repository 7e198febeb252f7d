//! `gc`.

use std::time::Duration;

use anyhow::Result;
use attest_node::{Client, store::GcOptions};
use bytesize::ByteSize;

use crate::{
    args::{Json, duration, size},
    exit::Exit,
    print::{self, count},
};

/// What `gc` releases when it is told neither an age nor a size.
const DEFAULT_AGE: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Release roots at least this old [default: 30d, unless --max-size is given]
    #[arg(long, value_parser = duration, value_name = "TIME")]
    older_than: Option<Duration>,
    /// Release the oldest roots until the rest fit in this size, such as 50GiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_size: Option<ByteSize>,
    /// Only show what would be released
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, Args { older_than, max_size, dry_run, format }: Args) -> Result<Exit> {
    let mut options = GcOptions::default();
    options.older_than = older_than.or(max_size.is_none().then_some(DEFAULT_AGE));
    (options.max_size, options.dry_run) = (max_size.map(|size| size.0), dry_run);
    let report = client.gc(&options)?;
    if format.json {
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
