//! `allow` and `disallow`.

use anyhow::Result;
use attest_node::{Client, Edit, Home};

use crate::{args::public_key, exit::Exit};

#[derive(clap::Args)]
pub(crate) struct Allow {
    /// The submitter's public key, from `attest id`
    key: String,
    /// Also let it name flakes on this machine's disk
    #[arg(long)]
    local_flakes: bool,
}

#[derive(clap::Args)]
pub(crate) struct Disallow {
    /// The submitter's public key
    key: String,
}

pub(crate) fn allow(home: &Home, client: &Client, args: &Allow) -> Result<Exit> {
    edit(home, client, Edit::Allow(public_key(&args.key)?, args.local_flakes))
}

pub(crate) fn disallow(home: &Home, client: &Client, args: &Disallow) -> Result<Exit> {
    edit(home, client, Edit::Disallow(public_key(&args.key)?))
}

fn edit(home: &Home, client: &Client, edit: Edit) -> Result<Exit> {
    home.edit(&[edit])?;
    client.reload().map(|_| Exit::Done)
}
