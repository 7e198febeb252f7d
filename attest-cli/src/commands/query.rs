//! `query`.

use anyhow::Result;
use attest_node::Client;

use crate::{
    args::{Json, Named, Targets},
    exit::Exit,
    print::verdict,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Also require that all that it was built from is accepted
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    let Named { file, names, .. } = args.targets.given_to(client)?;
    verdict::show(&client.query_typed(file.as_deref(), &names, args.deep)?, args.format.json)
}
