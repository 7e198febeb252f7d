//! `cache`.

use anyhow::{Result, anyhow, ensure};
use attest_node::{
    Client,
    store::{CacheKind, CacheStats, Caches, Tuning},
};
use attest_protocol::nix::StorePath;
use bytesize::ByteSize;
use clap::{Subcommand, ValueEnum};

use crate::{
    args::{Json, Targets, positive},
    exit::Exit,
    print,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show sizes, budgets, hits and misses
    Stats(Json),
    /// Empty both caches of all that is not pinned, and zero the figures
    Reset,
    /// Drop the request counters, and the items that are not in use
    ClearCold,
    /// Keep accepted paths in both caches, also over restarts
    Pin(Targets),
    /// Let pinned paths be evicted again
    Unpin(Targets),
    /// Set the request on which an item enters; 1 is always
    SetThreshold {
        /// Which cache
        cache: Which,
        #[arg(value_name = "K", value_parser = positive)]
        threshold: std::num::NonZeroU32,
    },
    /// Set what a cache may hold; 0 turns it off
    SetBudget {
        /// Which cache
        cache: Which,
        /// Entries for narinfo; a size such as 10GiB for nar
        budget: String,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Which {
    Narinfo,
    Nar,
    Both,
}

impl Which {
    fn name(self) -> &'static str {
        match self {
            Self::Narinfo => "the narinfo cache",
            Self::Nar => "the NAR cache",
            Self::Both => "both caches",
        }
    }

    fn kinds(self) -> &'static [CacheKind] {
        match self {
            Self::Narinfo => &[CacheKind::Narinfo],
            Self::Nar => &[CacheKind::Nar],
            Self::Both => &[CacheKind::Narinfo, CacheKind::Nar],
        }
    }
}

pub(crate) fn run(client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Stats(Json { json: true }) => print::json(&client.cache_stats()?)?,
        Command::Stats(_) => show(&client.cache_stats()?),
        Command::Reset => {
            show(&client.reset_caches()?);
            note!("Emptied both caches of all that is not pinned.");
        }
        Command::ClearCold => {
            show(&client.clear_cold()?);
            note!("Dropped the counters, and the items that are not in use.");
        }
        Command::Pin(targets) => {
            for path in paths(client, &targets)? {
                client.pin(path.clone())?;
                note!("Pinned {path}.");
            }
        }
        Command::Unpin(targets) => {
            for path in paths(client, &targets)? {
                client.unpin(path.clone())?;
                note!("{path} is not pinned any more.");
            }
        }
        Command::SetThreshold { cache, threshold } => {
            client.tune(&Vec::from_iter(
                cache.kinds().iter().map(|kind| Tuning::Threshold(*kind, threshold.get())),
            ))?;
            note!("An item now enters {} on request number {threshold}.", cache.name());
        }
        Command::SetBudget { cache, budget } => {
            let number = match cache {
                Which::Nar => budget.parse().ok().or_else(|| Some(budget.parse::<ByteSize>().ok()?.0)),
                _ => budget.parse().ok(),
            };
            let number = number.filter(|number| i64::try_from(*number).is_ok());
            let number = number.ok_or_else(|| {
                anyhow!("`{budget}` is not a budget; give entries for narinfo, or a size like 10GiB for nar")
            })?;
            ensure!(
                cache != Which::Both || number == 0,
                "the two budgets have different units; set each by itself"
            );
            client.tune(&Vec::from_iter(cache.kinds().iter().map(|kind| Tuning::Budget(*kind, number))))?;
            match (number, cache) {
                (0, _) => note!("Turned {} off.", cache.name()),
                (_, Which::Nar) => note!("The NAR cache may now hold {}.", ByteSize(number)),
                _ => note!("The narinfo cache may now hold {}.", print::count(number, "entry")),
            }
        }
    }
    Ok(Exit::Done)
}

/// A derivation stands for its outputs, and any other path for itself.
fn paths(client: &Client, targets: &Targets) -> Result<Vec<StorePath>> {
    let (drvs, mut paths): (Vec<_>, Vec<_>) =
        targets.resolve(client)?.into_iter().partition(StorePath::is_derivation);
    paths.extend(client.query(drvs, false)?.into_iter().filter_map(|result| result.out));
    Ok(paths)
}

fn show(caches: &Caches) {
    let row = |name: &str, stats: CacheStats, unit: &dyn Fn(u64) -> String| {
        let budget = if stats.budget == 0 { "off".into() } else { unit(stats.budget) };
        let CacheStats { threshold, hits, misses, evictions, .. } = stats;
        let (size, pinned) = (unit(stats.size), unit(stats.pinned));
        say!(
            "{name:8} {size:>10} {budget:>10} {pinned:>10} {threshold:>10} {hits:>10} {misses:>10} {evictions:>10}"
        );
    };
    let heads = ["size", "budget", "pinned", "threshold", "hits", "misses", "evictions"];
    say!("{:8} {}", "", heads.map(|head| format!("{head:>10}")).join(" "));
    row("narinfo", caches.narinfo, &|entries| entries.to_string());
    row("nar", caches.nar, &|bytes| ByteSize(bytes).to_string());
}
