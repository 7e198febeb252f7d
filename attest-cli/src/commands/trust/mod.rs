//! `trust`, which edits the policy.

mod except;
mod remove;

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, bail};
use attest_node::{Client, Edit, Home, NotRunning, reports::TrustReport, voters};
use attest_protocol::PublicKey;
use clap::{Subcommand, ValueEnum};

use crate::{
    args::{Force, Json, positive, whole},
    exit::Exit,
    print::{self, policy::print_trust},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Count a key's builds
    Add {
        /// The builder's public key, from `attest id`
        key: String,
        /// The party behind it, which has one vote however many keys it has [default: the key's name]
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
        /// Count only the first N entries of its log, as for a key that was then stolen
        #[arg(long, value_name = "N", value_parser = whole::<u64>)]
        until: Option<u64>,
        #[command(flatten)]
        force: Force,
    },
    /// Count a binary cache's signatures as votes, and take bytes from it
    Cache {
        /// Its http or https URL
        url: String,
        /// Its public key, as in Nix's trusted-public-keys
        key: String,
        /// The party behind it. Name a signer's operator for that signer's own cache [default: caches]
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
    },
    /// Choose whether a path without a quorum is served on a trusted cache's signature
    Unconfirmed {
        /// With serve, only a path that builds contradict is withheld
        choice: Unconfirmed,
    },
    /// Propose to trust one operator alone for the unreproducible packages that the targets need
    Except(except::Args),
    /// Store and relay a key's log without counting it
    Follow {
        /// The public key
        key: String,
        #[command(flatten)]
        force: Force,
    },
    /// Stop counting and following an operator, a key or a cache
    Remove {
        /// An operator, a key or its name, or a cache's URL
        #[arg(value_name = "NAME")]
        key: String,
    },
    /// Set how many operators must agree
    Quorum {
        #[arg(value_name = "K", value_parser = positive)]
        quorum: std::num::NonZeroU32,
    },
    /// Show the policy, and the fewest operators who could together fool this node
    #[command(visible_alias = "list")]
    Show(Json),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Unconfirmed {
    Serve,
    Refuse,
}

pub(crate) fn run(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    // A broken policy is for the edit to report, so this client's warnings are dropped.
    let before = trust_report(home, &Client::new(home.clone())).ok();
    let by_rotation = |key: &PublicKey| {
        before
            .as_ref()?
            .signers
            .iter()
            .find(|signer| signer.key.id() == key.id() && signer.predecessor.is_some())
    };
    let edits = match command {
        Command::Add { key: text, operator, until, force } => {
            let key = force.signing_key(home, &text)?;
            let operator = operator.or_else(|| by_rotation(&key)?.operator.clone());
            let limit = until.map(|until| Edit::TrustUntil(key.clone(), Some(until)));
            [Edit::Trust(key, operator)].into_iter().chain(limit).collect()
        }
        Command::Cache { url, key, operator } => vec![cache(home, before.as_ref(), url, &key, operator)?],
        Command::Unconfirmed { choice } => {
            vec![Edit::ServeUnconfirmed(choice == Unconfirmed::Serve)]
        }
        Command::Except(args) => return except::run(home, client, &args),
        Command::Follow { key: text, force } => vec![Edit::Follow(force.signing_key(home, &text)?)],
        Command::Remove { key: text } => {
            let trust = before.clone().map_or_else(|| TrustReport::of_policy(home.policy()?), Ok)?;
            let keys = remove::keys_named(&trust, &text)?;
            if let Some((key, old)) =
                keys.iter().find_map(|key| Some((key, by_rotation(key)?.predecessor.as_ref()?)))
            {
                bail!(
                    "{key} is here as the successor of {old}; remove that key, or stop only this one with `attest trust follow {key}`"
                );
            }
            keys.into_iter().map(Edit::Distrust).collect()
        }
        Command::Quorum { quorum } => vec![Edit::Quorum(quorum.get())],
        Command::Show(format) => {
            let report = trust_report(home, client)?;
            if format.json {
                print::json(&report)?
            } else {
                print_trust(&report)
            }
            report.doubled.iter().for_each(|doubled| print::warn(doubled));
            return Ok(Exit::Done);
        }
    };
    let has_changed = home.change(&edits)?;
    let report = trust_report(home, client)?;
    print::changed(
        has_changed,
        &Vec::from_iter(edits.iter().filter_map(|edit| describe(edit, &report))).join(" "),
    );
    report_effects(before.as_ref(), &report, &edits);
    Ok(Exit::Done)
}

/// What is so after an edit.
fn describe(edit: &Edit, after: &TrustReport) -> Option<String> {
    Some(match edit {
        Edit::Trust(key, _) => {
            let operator = after.signers.iter().find(|it| it.key.id() == key.id())?.operator.as_ref()?;
            let of =
                if operator == key.name() { String::new() } else { format!(", for the operator {operator}") };
            format!("The builds of {} count here{of}.", key.name())
        }
        Edit::TrustUntil(_, Some(until)) => {
            format!("That holds only for the first {} of its log.", print::count(until, "entry"))
        }
        Edit::TrustCache { key, .. } => {
            let operator = &after.caches.iter().find(|it| it.key.id() == key.id())?.operator;
            format!("The signatures of {} count here, for the operator {operator}.", key.name())
        }
        Edit::Follow(key) => {
            format!("This node keeps the log of {} and passes it on, and does not count it.", key.name())
        }
        Edit::Distrust(key) => format!("Removed {key} from the policy."),
        Edit::Quorum(quorum) => format!("The quorum is {quorum}."),
        Edit::ServeUnconfirmed(true) => {
            "A path without a quorum is served on a cache's signature, unless builds contradict it.".into()
        }
        Edit::ServeUnconfirmed(false) => {
            "A path is served only once it has a quorum. Nix builds the others itself.".into()
        }
        _ => return None,
    })
}

/// What edits have done to the rules, and what the user may not have meant.
fn report_effects(before: Option<&TrustReport>, report: &TrustReport, edits: &[Edit]) {
    for rule in &report.rules {
        let scope = rule.package.as_ref().map(|name| format!(" for package {name}")).unwrap_or_default();
        match &rule.weakest_quorum {
            None if rule.operators.is_empty() && rule.package.is_none() => print::warn(
                "this node trusts nobody, so it accepts nothing; `attest join` or `attest trust add` adds an operator",
            ),
            None => print::warn(&format!(
                "the quorum{scope} cannot be reached yet: it is {}; {}",
                rule.rule,
                report.remedy(rule)
            )),
            Some(_) => {}
        }
    }
    let earlier = before.iter().flat_map(|before| &before.rules);
    for (was, is) in earlier.zip(&report.rules).filter(|(was, is)| was.rule != is.rule) {
        if was.package.is_some() || is.weakest_quorum.is_some() || was.rule.matches(" of ").count() > 1 {
            note!("The rule for {} is now {}.", is.package.as_deref().unwrap_or("everything"), is.rule);
        }
    }
    report.doubled.iter().for_each(|doubled| print::warn(doubled));
    for edit in edits {
        if let Edit::ServeUnconfirmed(true) = edit {
            if report.deep {
                print::warn("`deep = true` stands, so no unconfirmed path is served");
            } else if report.caches.is_empty() {
                print::warn(
                    "no cache is trusted, so this serves nothing yet; run `attest trust cache URL KEY`",
                );
            }
        }
        let (Edit::Trust(added, _) | Edit::TrustCache { key: added, .. }) = edit else { continue };
        let signers =
            report.signers.iter().filter_map(|signer| Some((signer.key.id(), signer.operator.as_ref()?)));
        let keys: BTreeMap<_, _> =
            signers.chain(report.caches.iter().map(|it| (it.key.id(), &it.operator))).collect();
        let Some(name) = keys.get(&added.id()).copied() else { continue };
        if keys.values().filter(|other| **other == name).count() > 1 {
            note!("`{name}` now has several keys, which share one vote.");
        }
        if !report.rules.iter().any(|rule| rule.operators.iter().any(|member| member == name)) {
            print::warn(&format!(
                "`{name}` is in no rule, so it has no vote; add it to `members` in policy.toml"
            ));
        }
    }
}

/// A cache that is away is still added, since a laptop may be offline. It just has no votes meanwhile.
fn cache(
    home: &Home,
    trust: Option<&TrustReport>,
    url: String,
    key: &str,
    operator: Option<String>,
) -> Result<Edit> {
    let key: PublicKey = key.trim().parse().map_err(|error| {
        anyhow!("that is not a cache's public key: {error}; copy it from `trusted-public-keys` in nix.conf")
    })?;
    home.may_vote(&key)?;
    let priority = match home.inspect_cache(&url) {
        Ok(cache) => cache.priority,
        Err(error) if error.is::<voters::BadUrl>() => return Err(error),
        Err(error) if error.is::<voters::IsNode>() => {
            bail!("{error:#}; to count that node's builds, run `attest trust add` with its public key")
        }
        Err(error) => {
            print::warn(&format!("{error:#}; it is added, and has no vote until it answers"));
            None
        }
    };
    let namesake =
        trust.iter().flat_map(|trust| &trust.signers).filter_map(|it| it.operator.as_ref()).find(|name| {
            operator.is_none() && key.name().split(['.', '-']).any(|word| word == name.as_str())
        });
    if let Some(name) = namesake {
        print::warn(&format!(
            "if this is the cache of `{name}`, that party now has two votes; then repeat this with `--operator {name}`"
        ));
    }
    Ok(Edit::TrustCache { url, key, operator, priority })
}

/// From the running node, which knows of revocations, or else from the file.
pub(crate) fn trust_report(home: &Home, client: &Client) -> Result<TrustReport> {
    match client.status() {
        Err(error) if error.is::<NotRunning>() => TrustReport::of_policy(home.policy()?),
        status => Ok(status?.trust),
    }
}
