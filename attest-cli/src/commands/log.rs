//! `log`.

use anyhow::Result;
use attest_node::Client;

use crate::{args::Targets, exit::Exit};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Whose log, by key, key name or operator
    #[arg(long, value_name = "NAME")]
    builder: Option<String>,
}

pub(crate) fn run(client: &Client, Args { targets, builder }: Args) -> Result<Exit> {
    for target in targets.resolve(client)? {
        let (name, log) = client.build_log(target.clone(), builder.clone())?;
        let end = if log.is_empty() { ", is empty." } else { ":" };
        note!("The log of {}, from {name}{end}", target.name());
        log.lines().for_each(|line| say!("{line}"));
    }
    Ok(Exit::Done)
}
