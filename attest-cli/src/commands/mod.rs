//! The list of commands. Each command or small family has a file, with its arguments beside its code.

mod allow;
mod audit;
mod build;
mod cache;
mod cas;
mod check;
mod ci;
mod db;
mod diff;
mod doctor;
mod eval;
mod fetch;
mod gc;
mod help;
mod hook;
mod init;
mod invite;
mod jobs;
mod join;
mod key;
mod log;
mod manual;
mod mirror;
mod node;
mod peer;
mod proof;
mod publish;
mod query;
mod rebuild;
mod report;
mod requests;
mod retract;
mod run;
mod search;
mod setup;
mod status;
mod submit;
mod trust;

use std::path::PathBuf;

use anyhow::Result;
use attest_node::{Client, Home};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{args::Json, exit::Exit, print};

/// Checks that Nix packages are what their sources build to, alone or with builders that you choose
#[derive(Parser)]
#[command(name = "attest", version)]
struct Cli {
    /// The node's folder [default: ~/.local/share/attest, or else /var/lib/attest]
    #[arg(long, global = true, env = "ATTEST_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Rebuild what is installed, and compare. It needs no set-up
    Check(check::Args),
    /// Make a node's keys and settings, and leave Nix's to you
    Init(init::Args),
    /// Print this node's name, keys and addresses
    Id(Json),
    /// Choose whose builds count
    #[command(subcommand)]
    Trust(trust::Command),
    /// Let a key submit builds here. It gets no vote
    Allow(allow::Allow),
    /// Take no more builds from a key
    Disallow(allow::Disallow),
    /// Choose peers to stay connected to
    #[command(subcommand)]
    Peer(peer::Command),
    /// Run the node in the foreground
    Node(node::Args),
    /// Also attest what Nix builds here by itself
    Hook(hook::Args),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Write a man page for each command
    Man(manual::Man),
    /// Show the running node's peers, signers and work
    Status(Json),
    /// Ask builders to build something and sign the result
    Submit(submit::Args),
    /// List or cancel this node's requests for builds
    Requests(requests::Args),
    /// Show who built what, and whether it is accepted
    Query(query::Args),
    /// Print the path that an output would have if its contents named it
    Cas(cas::Args),
    /// Find where a dispute begins, and list the files that differ
    Diff(diff::Args),
    /// Print a builder's log of a build
    Log(log::Args),
    /// Compare all that is installed with the votes, without building
    Audit(audit::Args),
    /// Write or check a verdict that needs no node
    #[command(subcommand)]
    Proof(proof::Command),
    /// Take back this node's attestation of a build
    Retract(retract::Args),
    /// Replace or end this node's signing key
    #[command(subcommand)]
    Key(key::Command),
    /// Start a node here, and have Nix install through it
    Setup(setup::Args),
    /// Print an invite for another machine, or with --pair a one-time code
    Invite(invite::Args),
    /// Take invites or pairing codes, after showing whom you would trust
    Join(join::Args),
    /// Check Nix, the node and the policy, and say how to fix what is wrong
    Doctor(Json),
    /// Give this builder a release to attest in its idle time, or a flake to follow
    Rebuild(rebuild::Args),
    /// Show what came of each revision of a followed flake
    Report(report::Args),
    /// Run a command, and attest what its Nix builds here, with no second build
    Run(run::Args),
    /// Write this node's log as plain files, for a web server or a bucket to carry
    Publish(publish::Args),
    /// In a CI job: build, attest and publish, with no node
    Ci(ci::Args),
    /// List or cancel this builder's work
    Jobs(jobs::Args),
    /// Find a flake's packages by name and description, each with its verdict
    Search(search::Args),
    /// Use or take back attested evaluations of flakes
    #[command(subcommand)]
    Eval(eval::Command),
    /// Download an accepted result into the local store, with no edit to nix.conf
    Fetch(fetch::Args),
    /// Build here, and stop rebuilding where a result has not changed
    Build(build::Args),
    /// Let Nix's garbage collector free what attest has kept
    Gc(gc::Args),
    /// Choose binary caches to download from, without trusting them
    #[command(subcommand)]
    Mirror(mirror::Command),
    /// Look at and tune what the node keeps for speed
    #[command(subcommand)]
    Cache(cache::Command),
    /// Look after the stored logs
    #[command(subcommand)]
    Db(db::Command),
}

pub(crate) fn run() -> Result<Exit> {
    let cli = Cli::from_arg_matches(&help::grouped(Cli::command()).get_matches())
        .unwrap_or_else(|error| error.exit());
    // Some commands work without one.
    let makes_its_own = matches!(cli.command, Command::Init(_) | Command::Setup(_) | Command::Node(_));
    let home = if makes_its_own { Home::new } else { Home::find }(cli.home.as_deref());
    match cli.command {
        Command::Check(args) => check::run(home.ok().as_ref(), args),
        Command::Init(args) => init::init(&home?, args),
        Command::Id(args) => with_client(home?, |_, client| init::id(client, args.json)),
        Command::Trust(command) => with_client(home?, |home, client| trust::run(home, client, command)),
        Command::Allow(args) => with_client(home?, |home, client| allow::allow(home, client, &args)),
        Command::Disallow(args) => with_client(home?, |home, client| allow::disallow(home, client, &args)),
        Command::Peer(command) => with_client(home?, |home, client| peer::run(home, client, command)),
        Command::Node(args) => node::run(&home?, &args),
        Command::Hook(args) => hook::run(home, &args),
        Command::Completions(args) => Ok(manual::completions(Cli::command(), &args)),
        Command::Man(args) => manual::man(Cli::command(), args),
        Command::Status(args) => with_client(home?, |_, client| status::run(client, args.json)),
        Command::Submit(args) => with_client(home?, |_, client| submit::run(client, &args)),
        Command::Requests(args) => with_client(home?, |_, client| requests::run(client, args)),
        Command::Query(args) => with_client(home?, |_, client| query::run(client, &args)),
        Command::Cas(args) => cas::run(&args),
        Command::Diff(args) => with_client(home?, |_, client| diff::run(client, &args)),
        Command::Log(args) => with_client(home?, |_, client| log::run(client, args)),
        Command::Audit(args) => with_client(home?, |_, client| audit::run(client, &args)),
        Command::Proof(proof::Command::Export(args)) => {
            with_client(home?, |_, client| proof::export(client, args))
        }
        Command::Proof(proof::Command::Verify(args)) => proof::verify(home, args),
        Command::Retract(args) => with_client(home?, |_, client| retract::run(client, args)),
        Command::Key(command) => with_client(home?, |_, client| key::run(client, command)),
        Command::Setup(args) => setup::run(&home?, args),
        Command::Invite(args) => with_client(home?, |home, client| invite::run(home, client, args)),
        Command::Join(args) => with_client(home?, |home, client| join::run(home, client, args)),
        Command::Doctor(args) => with_client(home?, |_, client| doctor::run(client, args.json)),
        Command::Rebuild(args) => with_client(home?, |_, client| rebuild::run(client, args)),
        Command::Publish(args) => with_client(home?, |home, client| publish::run(home, client, args)),
        Command::Report(args) => with_client(home?, |_, client| report::run(client, &args)),
        Command::Run(args) => with_client(home?, |_, client| run::run(client, &args)),
        Command::Ci(args) => ci::run(args),
        Command::Jobs(args) => with_client(home?, |_, client| jobs::run(client, args)),
        Command::Search(args) => with_client(home?, |_, client| search::run(client, args)),
        Command::Eval(command) => with_client(home?, |_, client| eval::run(client, command)),
        Command::Fetch(args) => with_client(home?, |_, client| fetch::run(client, args)),
        Command::Build(args) => with_client(home?, |_, client| build::run(client, args)),
        Command::Gc(args) => with_client(home?, |_, client| gc::run(client, args)),
        Command::Mirror(command) => with_client(home?, |home, client| mirror::run(home, client, command)),
        Command::Cache(command) => with_client(home?, |_, client| cache::run(client, command)),
        Command::Db(command) => with_client(home?, |_, client| db::run(client, command)),
    }
}

/// Runs a command that calls the node, and then prints the node's warnings.
fn with_client(home: Home, command: impl FnOnce(&Home, &Client) -> Result<Exit>) -> Result<Exit> {
    let client = Client::new(home.clone());
    let exit = command(&home, &client);
    client.warnings().iter().for_each(|warning| print::warn(warning));
    exit
}
