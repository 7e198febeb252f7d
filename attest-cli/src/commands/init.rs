//! `init` and `id`.

use anyhow::Result;
use attest_node::{Client, Home, Init};

use crate::{exit::Exit, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The name that others see in this node's key
    #[arg(long, required_unless_present = "if_missing")]
    name: Option<String>,
    /// Nix's --store [default: the one in Nix's settings]
    #[arg(long, value_name = "URI")]
    nix_store: Option<String>,
    /// Where peers connect; may be repeated; port 0 picks one [default: TCP and QUIC on port 7341]
    #[arg(long, value_name = "MULTIADDR")]
    listen: Vec<String>,
    /// Where Nix connects; port 0 picks one [default: 127.0.0.1:7340]
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// Build for this node and for the keys that it allows
    #[arg(long)]
    builder: bool,
    /// Do nothing if the home has been made. Without --name, take the host's
    #[arg(long)]
    if_missing: bool,
}

pub(crate) fn init(home: &Home, args: Args) -> Result<Exit> {
    let mut init = Init::default();
    (init.name, init.nix_store, init.builder) = (args.name.unwrap_or_default(), args.nix_store, args.builder);
    (init.listen, init.http) = (args.listen, args.http);
    let made = if args.if_missing { home.init_if_missing(&init)? } else { Some(home.init(&init)?) };
    let Some(identity) = made else { return Ok(Exit::Done) };
    note!("Made {}. This node's public key is {}\n", home.path().display(), identity.public_key);
    say!("# Add these lines to nix.conf, so that Nix installs what attest accepts.");
    say!("extra-substituters = http://{}", identity.http);
    say!("extra-trusted-public-keys = {}", identity.cache_key);
    say!("narinfo-cache-negative-ttl = 0");
    say!("# Without this, Nix builds nothing while the node is stopped.");
    say!("fallback = true");
    note!(
        "\nStart it with `attest node`. {}",
        match init.builder {
            true => "To build for another machine, run `attest invite --pair`.",
            false =>
                "To use a builder, run `attest invite --pair` there, and then here the command that it prints.",
        }
    );
    Ok(Exit::Done)
}

pub(crate) fn id(client: &Client, json: bool) -> Result<Exit> {
    let identity = client.identity()?;
    if json {
        print::json(&identity)?;
    } else {
        say!("name        {}", identity.name);
        say!("public key  {}", identity.public_key);
        say!("cache key   {}", identity.cache_key);
        say!("cache       http://{}", identity.http);
        identity.addresses.iter().for_each(|address| say!("address     {address}"));
    }
    Ok(Exit::Done)
}
