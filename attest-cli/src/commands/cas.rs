//! `cas`.

use anyhow::Result;

use crate::exit::Exit;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Nix's --store
    #[arg(long, value_name = "URI")]
    nix_store: Option<String>,
    /// A store path or a link to one
    path: String,
}

pub(crate) fn run(args: &Args) -> Result<Exit> {
    say!("{}", attest_node::cas(args.nix_store.as_deref(), &args.path)?);
    Ok(Exit::Done)
}
