//! `invite`.

use std::num::NonZeroU32;

use anyhow::Result;
use attest_node::{Client, Home, reports::RuleReport};

use super::{peer, trust};
use crate::{
    args::positive,
    exit::Exit,
    print::{self, count, roughly},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many operators must agree [default: as here]
    #[arg(long, value_name = "K", value_parser = positive, conflicts_with_all = ["pair", "withdraw"])]
    quorum: Option<NonZeroU32>,
    /// Print a one-time code for this builder alone. Whoever joins with it may also submit builds here
    #[arg(long)]
    pair: bool,
    /// Where the other machine is to connect; may be repeated [default: this machine's addresses]
    #[arg(long, value_name = "HOST[:PORT]", requires = "pair")]
    host: Vec<String>,
    /// Also name the URL at which a log is published; may be repeated
    #[arg(long, conflicts_with_all = ["pair", "withdraw"])]
    url: Vec<String>,
    /// Void the pairing codes that nobody has used
    #[arg(long, conflicts_with = "pair")]
    withdraw: bool,
}

pub(crate) fn run(home: &Home, client: &Client, args: Args) -> Result<Exit> {
    if args.withdraw {
        note!("Voided {}.", count(home.withdraw_codes()?, "pairing code"));
    } else if args.pair {
        pair(home, client, &args.host)?;
    } else {
        invite(home, client, args.quorum, &args.url)?;
    }
    Ok(Exit::Done)
}

fn invite(home: &Home, client: &Client, quorum: Option<NonZeroU32>, urls: &[String]) -> Result<()> {
    let trust = trust::trust_report(home, client)?;
    let mut invite = home.invite(&trust, quorum)?;
    urls.iter().try_for_each(|url| invite.add_url(url))?;
    say!("{invite}");
    let is_plain = |rule: &RuleReport| {
        rule.package.is_none() && rule.max_dissent.is_none() && rule.rule.matches(" of ").count() <= 1
    };
    if trust.deep || !trust.rules.iter().all(is_plain) {
        print::warn(
            "an invite has only keys and a quorum, so it is laxer than this policy; share policy.toml for the rest",
        );
    }
    Ok(())
}

fn pair(home: &Home, client: &Client, hosts: &[String]) -> Result<()> {
    peer::listen_anew(home, client, home.open_for_pairing(hosts)?)?;
    let code = home.pairing_code(hosts)?;
    note!("Run this on the other machine:\n");
    say!("attest join {}", code.text);
    note!(
        "\nIt works once, within {}. Whoever uses it may have this machine run builds, so send it privately.",
        roughly(code.lifetime)
    );
    note!("It will show this key: {}", home.identity()?.public_key);
    note!(
        "That machine must reach this one over TCP, at {}. --host names another address.",
        code.hosts.join(" or ")
    );
    if code.is_on_loopback && hosts.is_empty() {
        print::warn(
            "this node listens only on loopback; for another machine, change `network.listen`, or on NixOS set `services.attest.openFirewall`",
        );
    }
    if code.is_private {
        print::warn(
            "this network is private, so first add the key from the other machine's `attest id` to `network.members`",
        );
    }
    if !client.reload()? {
        note!("This node is not running; start it with `{}`.", peer::start_command(home));
    }
    Ok(())
}
