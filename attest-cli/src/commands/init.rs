//! `init` and `id`.

use anyhow::Result;
use attest_node::{Home, Init};

use crate::{Exit, args, print};

pub(crate) fn init(home: &Home, args: args::Init) -> Result<Exit> {
    let mut init = Init::default();
    (init.name, init.nix_store, init.builder) = (args.name, args.nix_store, args.builder);
    (init.listen, init.http) = (args.listen, args.http);
    let identity = home.init(&init)?;
    note!("Made {}. This node's public key is {}\n", home.path().display(), identity.public_key);
    say!("# Add these lines to nix.conf, so that Nix installs what attest accepts.");
    say!("extra-substituters = http://{}", identity.http);
    say!("extra-trusted-public-keys = {}", identity.cache_key);
    say!("narinfo-cache-negative-ttl = 0");
    say!("# Without this, Nix builds nothing while the node is stopped.");
    say!("fallback = true");
    note!(
        "\nNext: `attest join FILE` with an invite, or `attest trust add` and `attest peer add`; then `attest node`."
    );
    Ok(Exit::Done)
}

pub(crate) fn id(home: &Home, json: bool) -> Result<Exit> {
    let identity = home.identity()?;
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
