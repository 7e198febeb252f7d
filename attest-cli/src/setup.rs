//! Making a home and editing its settings.

use anyhow::{Result, anyhow};
use attest_node::{Client, Edit, Home, Init, NotRunning, reports::TrustReport};
use attest_protocol::PublicKey;

use crate::{Exit, args, print, status};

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

pub(crate) fn key(text: &str) -> Result<PublicKey> {
    text.parse()
        .map_err(|error| anyhow!("that is not a public key: {error}; copy the one that `attest id` prints"))
}

pub(crate) fn edit(home: &Home, client: &Client, edit: Edit) -> Result<Exit> {
    home.edit(&[edit])?;
    client.reload().map(|_| Exit::Done)
}

pub(crate) fn trust(home: &Home, client: &Client, change: args::Trust) -> Result<Exit> {
    let edits = match change {
        args::Trust::Add { key: text, operator, until } => {
            let limit = until.map(|until| key(&text).map(|key| Edit::TrustUntil(key, Some(until))));
            [Edit::Trust(key(&text)?, operator)].into_iter().chain(limit.transpose()?).collect()
        }
        args::Trust::Follow { key: text } => vec![Edit::Follow(key(&text)?)],
        args::Trust::Remove { key: text } => vec![Edit::Distrust(key(&text)?)],
        args::Trust::Quorum { quorum } => vec![Edit::Quorum(quorum)],
        args::Trust::Show(format) => {
            let report = trust_report(home, client)?;
            if format.json {
                print::json(&report)?
            } else {
                status::print_trust(&report)
            }
            return Ok(Exit::Done);
        }
    };
    home.edit(&edits)?;
    let report = trust_report(home, client)?;
    if let Some(main) = report.rules.first().filter(|rule| rule.weakest_quorum.is_none()) {
        print::warn(&format!(
            "the quorum cannot be reached yet: it is {}; trust more operators, or lower it",
            main.rule
        ));
    }
    for edit in &edits {
        let Edit::Trust(added, _) = edit else { continue };
        let Some(signer) = report.signers.iter().find(|signer| signer.key.id() == added.id()) else {
            continue;
        };
        let (name, keys) = (signer.operator.as_deref().unwrap_or_default(), report.signers.iter());
        if keys.filter(|other| other.operator == signer.operator).count() > 1 {
            note!("`{name}` now has several keys, which share one vote.");
        }
        if !report.rules.iter().any(|rule| rule.operators.iter().any(|member| member == name)) {
            print::warn(&format!(
                "`{name}` is in no rule, so it has no vote; add it to `members` in policy.toml"
            ));
        }
    }
    Ok(Exit::Done)
}

/// From the running node, which knows of revocations, or else from the file.
pub(crate) fn trust_report(home: &Home, client: &Client) -> Result<TrustReport> {
    match client.status() {
        Err(error) if error.is::<NotRunning>() => TrustReport::of_policy(home.policy()?),
        status => Ok(status?.trust),
    }
}
