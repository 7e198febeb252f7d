//! The command line.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum};

const AFTER_HELP: &str = "\
A TARGET is a .drv path, an output path, a $cas, a result link, -f FILE ATTR or FLAKE#ATTR.
Exit codes: 0 done or accepted, 1 error or failed build, 2 usage, 3 pending or unknown, 4 disputed.";

/// A peer-to-peer reproducibility network for Nix
#[derive(Parser)]
#[command(name = "attest", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    /// The node's folder [default: ~/.local/share/attest]
    #[arg(long, global = true, env = "ATTEST_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Rebuild what is installed, and compare. It needs no home, node or peer
    Check(crate::commands::check::Check),
    /// Make a home, and print the lines to add to nix.conf
    Init(Init),
    /// Print this node's name, keys and addresses
    Id(Json),
    /// Choose whose builds count
    #[command(subcommand)]
    Trust(Trust),
    /// Let a key submit builds here. It gets no vote
    Allow {
        /// The submitter's public key, from `attest id`
        key: String,
        /// Also let it name flakes on this machine's disk
        #[arg(long)]
        local_flakes: bool,
    },
    /// Take no more builds from a key
    Disallow {
        /// The submitter's public key
        key: String,
    },
    /// Choose peers to stay connected to
    #[command(subcommand)]
    Peer(Peer),
    #[command(flatten)]
    Service(crate::ops::Service),
    /// Show the running node's peers, signers and work
    Status(Json),
    /// Ask builders to build and attest
    Submit(Submit),
    /// Show who built what, and whether it is accepted
    Query(Query),
    /// Print the content-addressed path of a store path, writing nothing
    Cas {
        /// Nix's --store
        #[arg(long, value_name = "URI")]
        nix_store: Option<String>,
        /// A store path or a link to one
        path: String,
    },
    /// Find where a dispute begins, and list the files that differ
    Diff(Diff),
    /// Print a builder's log of a build
    Log {
        #[command(flatten)]
        targets: Targets,
        /// Whose log, by key, key name or operator
        #[arg(long, value_name = "NAME")]
        builder: Option<String>,
    },
    /// Sort everything that an installed path needs by verdict
    Audit(Audit),
    /// Write or check a verdict that needs no node
    #[command(subcommand)]
    Proof(Proof),
    /// Take back this node's attestation of a build
    Retract {
        #[command(flatten)]
        targets: Targets,
        /// Why, for the log
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
    },
    /// Replace or end this node's signing key
    #[command(subcommand)]
    Key(Key),
    #[command(flatten)]
    Ops(crate::ops::Command),
    #[command(flatten)]
    Flakes(crate::commands::search::Command),
    #[command(flatten)]
    Store(crate::commands::fetch::Command),
    /// Look after the stored logs
    #[command(subcommand)]
    Db(Db),
}

#[derive(Args)]
pub(crate) struct Json {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct Targets {
    /// Store paths, result links, FLAKE#ATTR, or attributes of the file given with -f
    #[arg(value_name = "TARGET", required_unless_present = "file")]
    pub names: Vec<String>,
    /// A Nix file to take attributes from
    #[arg(short, long)]
    pub file: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Init {
    /// The name that others see in this node's key
    #[arg(long)]
    pub name: String,
    /// Nix's --store [default: the one in Nix's settings]
    #[arg(long, value_name = "URI")]
    pub nix_store: Option<String>,
    /// Where peers connect; may be repeated; port 0 picks one [default: TCP and QUIC on port 7341]
    #[arg(long, value_name = "MULTIADDR")]
    pub listen: Vec<String>,
    /// Where Nix connects; port 0 picks one [default: 127.0.0.1:7340]
    #[arg(long, value_name = "HOST:PORT")]
    pub http: Option<String>,
    /// Build for this node and for the keys that it allows
    #[arg(long)]
    pub builder: bool,
}

#[derive(Subcommand)]
pub(crate) enum Trust {
    /// Count a key's builds
    Add {
        /// The builder's public key, from `attest id`
        key: String,
        /// The party behind it, which has one vote however many keys it has [default: the key's name]
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
        /// Count only the first N entries of its log, as for a key that was then stolen
        #[arg(long, value_name = "N")]
        until: Option<u64>,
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
    Except(Except),
    /// Store and relay a key's log without counting it
    Follow {
        /// The public key
        key: String,
    },
    /// Stop counting and following a key, or a cache's key
    Remove {
        /// The public key
        key: String,
    },
    /// Set how many operators must agree
    Quorum {
        #[arg(value_name = "K", value_parser = clap::value_parser!(u32).range(1..))]
        quorum: u32,
    },
    /// Show the policy, and the fewest operators who could together fool this node
    Show(Json),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Unconfirmed {
    Serve,
    Refuse,
}

#[derive(Args)]
pub(crate) struct Except {
    #[command(flatten)]
    pub targets: Targets,
    /// The operator whose result is to be accepted
    #[arg(long, value_name = "OPERATOR")]
    pub on: String,
    /// Add the rules without asking
    #[arg(long, short)]
    pub yes: bool,
}

#[derive(Subcommand)]
pub(crate) enum Peer {
    /// Stay connected to a peer
    Add {
        /// One of the addresses from the peer's `attest id`
        multiaddr: String,
    },
    /// Stop dialling a peer
    Remove {
        /// The address as it was added
        multiaddr: String,
    },
}

#[derive(Args)]
pub(crate) struct Submit {
    #[command(flatten)]
    pub targets: Targets,
    /// Also attest every build dependency
    #[arg(long)]
    pub closure: bool,
    /// Also attest all that the targets need to run. Only those and the targets decide the exit code
    #[arg(long)]
    pub runtime: bool,
    /// Show progress until there is a verdict that more answers are not needed for
    #[arg(long)]
    pub wait: bool,
    /// Stop waiting after this long, such as 30s or 2h. The request stays open
    #[arg(long, value_parser = duration)]
    pub timeout: Option<Duration>,
    /// How long builders that are away may still take the request
    #[arg(long, value_parser = duration, default_value = "24h", value_name = "TIME")]
    pub expires: Duration,
    #[command(flatten)]
    pub format: Json,
}

#[derive(Args)]
pub(crate) struct Query {
    #[command(flatten)]
    pub targets: Targets,
    /// Also require that all that it was built from is accepted
    #[arg(long)]
    pub deep: bool,
    #[command(flatten)]
    pub format: Json,
}

#[derive(Args)]
pub(crate) struct Diff {
    #[command(flatten)]
    pub targets: Targets,
    /// Do not run diffoscope, even if it is installed
    #[arg(long)]
    pub no_diffoscope: bool,
    #[command(flatten)]
    pub format: Json,
}

#[derive(Args)]
pub(crate) struct Audit {
    /// Store paths or links to them, such as /run/current-system
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<String>,
    /// Count as accepted only what is deeply accepted
    #[arg(long)]
    pub deep: bool,
    #[command(flatten)]
    pub format: Json,
}

#[derive(Subcommand)]
pub(crate) enum Proof {
    /// Write the entries behind a verdict, with their inclusion proofs and checkpoints
    Export {
        #[command(flatten)]
        targets: Targets,
        /// The file to write
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
        /// Include all that the targets were built from
        #[arg(long)]
        deep: bool,
    },
    /// Check a proof against a policy, offline
    Verify {
        /// The proof
        file: PathBuf,
        /// A policy.toml [default: the home's]
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Also require that all that it was built from is accepted
        #[arg(long)]
        deep: bool,
        #[command(flatten)]
        format: Json,
    },
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Switch to a new key. Those who trust the old one follow, and its votes stand
    Rotate,
    /// End the key for good, as after a theft
    Revoke {
        /// How many of the log's first entries still stand
        #[arg(long, value_name = "N", default_value_t = 0)]
        keep: u64,
        /// Why, for the log
        #[arg(long, default_value = "", hide_default_value = true)]
        reason: String,
        /// Confirm it: this cannot be undone
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub(crate) enum Db {
    /// Check every log against its checkpoint, and fetch again what is damaged
    Verify {
        /// How long to wait for peers to return what was damaged
        #[arg(long, value_parser = duration, default_value = "60s")]
        timeout: Duration,
        #[command(flatten)]
        format: Json,
    },
    /// Let a restored node sign again without asking peers. If one has more of its log, the key is lost
    Resume,
}

/// A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed
        .ok()
        .filter(|time| time.as_secs() < 1 << 32)
        .ok_or_else(|| "give a time like 30s, 10m or 2h".into())
}
