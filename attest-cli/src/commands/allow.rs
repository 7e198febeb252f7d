//! `allow` and `disallow`.

use anyhow::{Result, bail};
use attest_node::{Client, Edit, Home};
use attest_protocol::text;
use clap::Subcommand;

use crate::{
    args::{Force, Json, public_key},
    exit::Exit,
    print::{self, count},
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(crate) struct Allow {
    #[command(subcommand)]
    action: Option<Action>,
    /// The submitter's public key, from `attest id`
    #[arg(required = true)]
    key: Option<String>,
    /// Also let it name flakes on this machine's disk
    #[arg(long)]
    local_flakes: bool,
    #[command(flatten)]
    force: Force,
}

#[derive(Subcommand)]
enum Action {
    /// List the keys that may submit builds here
    List(Json),
}

#[derive(clap::Args)]
pub(crate) struct Disallow {
    /// The submitter's public key, or its name
    key: String,
}

pub(crate) fn allow(home: &Home, client: &Client, args: &Allow) -> Result<Exit> {
    if let Some(Action::List(format)) = &args.action {
        return list(home, format.json);
    }
    let key = args.force.signing_key(home, args.key.as_deref().unwrap_or_default())?;
    let has_changed = home.change(&[Edit::Allow(key.clone(), args.local_flakes)])?;
    let flakes = if args.local_flakes { ", also of flakes on this machine's disk" } else { "" };
    print::changed(has_changed, &format!("{} may submit builds here{flakes}.", key.name()));
    if !home.is_builder()? {
        print::warn(
            "this node is not a builder; set `builder.enabled = true` in its config.toml, and restart it",
        );
    }
    client.reload().map(|_| Exit::Done)
}

pub(crate) fn disallow(home: &Home, client: &Client, Disallow { key: typed }: &Disallow) -> Result<Exit> {
    let key = if typed.contains(':') {
        public_key(typed)?
    } else {
        let named = Vec::from_iter(
            home.allowed()?.into_iter().map(|it| it.key).filter(|key| key.name() == typed.trim()),
        );
        match &named[..] {
            [only] => only.clone(),
            [] => bail!("no allowed key is named `{}`; see `attest allow list`", text::one_line(typed)),
            _ => bail!(
                "{} keys are named `{typed}`; give one of them whole, from `attest allow list`",
                named.len()
            ),
        }
    };
    home.edit(&[Edit::Disallow(key.clone())])?;
    note!("{} may no longer submit builds here.", key.name());
    client.reload().map(|_| Exit::Done)
}

fn list(home: &Home, json: bool) -> Result<Exit> {
    // Only the owner can read the codes.
    let (allowed, codes) = (home.allowed()?, home.unused_codes().ok());
    if json {
        return print::json(&serde_json::json!({ "allowed": allowed, "unused_codes": codes }))
            .map(|()| Exit::Done);
    }
    for it in &allowed {
        say!("{}{}", it.key, if it.local_flakes { "  (also flakes on this machine's disk)" } else { "" });
    }
    if allowed.is_empty() {
        note!("No other key may submit builds here. `attest invite --pair` makes a code for one.");
    }
    if let Some(codes) = codes.filter(|codes| *codes > 0) {
        note!("{} can still be used. `attest invite --withdraw` voids that.", count(codes, "pairing code"));
    }
    Ok(Exit::Done)
}
