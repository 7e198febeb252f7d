//! The `attest` command. It parses, calls the node and prints.

#[macro_use]
mod print;

mod args;
mod commands;
mod ops;

use std::process::ExitCode;

use anyhow::Result;
use attest_node::{Client, Edit, Home};
use attest_protocol::nix::StorePath;
use clap::Parser;

use self::{
    args::{Cli, Command, Peer, Proof, Targets},
    commands::{audit, check, db, diff, fetch, init, key, proof, query, search, status, submit, trust},
};

/// The exit codes, but for clap's own 2.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Done = 0,
    Failed = 1,
    Undecided = 3,
    Disputed = 4,
}

fn main() -> ExitCode {
    let exit = run(Cli::parse()).unwrap_or_else(|error| {
        let message = attest_protocol::text::one_line(&format!("{error:#}"));
        note!("{} {message}", console::style("error:").for_stderr().red().bold());
        match error {
            _ if error.is::<attest_node::flakes::Disputed>() => Exit::Disputed,
            _ if error.is::<attest_node::flakes::Undecided>() => Exit::Undecided,
            _ => Exit::Failed,
        }
    });
    ExitCode::from(exit as u8)
}

fn run(cli: Cli) -> Result<Exit> {
    let home = || Home::new(cli.home.as_deref());
    match cli.command {
        Command::Cas { nix_store, path } => {
            say!("{}", attest_node::cas(nix_store.as_deref(), &path)?);
            Ok(Exit::Done)
        }
        Command::Proof(Proof::Verify { file, policy, deep, format }) => {
            // A proof can be checked on a machine that has no Nix, and so no keys of Nix's.
            let own = || home().and_then(|home| home.policy_in_force().or_else(|_| home.policy()));
            let policy = policy.map_or_else(own, |file| attest_node::read_policy(&file))?;
            proof::verify(&file, policy, deep, format.json)
        }
        Command::Check(args) => check::check(home().ok().as_ref(), args),
        Command::Service(command) => ops::serve(home(), command),
        command => {
            let home = home()?;
            let client = Client::new(home.clone());
            let exit = run_at(&home, &client, command);
            client.warnings().iter().for_each(|warning| print::warn(warning));
            exit
        }
    }
}

fn run_at(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    match command {
        Command::Init(init) => init::init(home, init),
        Command::Id(format) => init::id(home, format.json),
        Command::Trust(change) => trust::trust(home, client, change),
        Command::Allow { key, local_flakes } => {
            trust::edit(home, client, Edit::Allow(trust::key(&key)?, local_flakes))
        }
        Command::Disallow { key } => trust::edit(home, client, Edit::Disallow(trust::key(&key)?)),
        Command::Peer(Peer::Add { multiaddr }) => trust::add_peer(home, client, multiaddr),
        Command::Peer(Peer::Remove { multiaddr }) => trust::edit(home, client, Edit::RemovePeer(multiaddr)),
        Command::Status(format) => status::status(client, format.json),
        Command::Submit(submit) => submit::submit(client, &submit),
        Command::Query(query) => query::query(client, &query),
        Command::Diff(diff) => diff::diff(client, &diff),
        Command::Log { targets, builder } => diff::log(client, &targets, builder),
        Command::Audit(audit) => audit::audit(client, &audit),
        Command::Proof(Proof::Export { targets, output, deep }) => {
            proof::export(client, &targets, deep, &output)
        }
        Command::Retract { targets, reason } => key::retract(client, &targets, reason),
        Command::Key(change) => key::key(client, change),
        Command::Ops(command) => ops::run(home, client, command),
        Command::Flakes(command) => search::run(client, command),
        Command::Store(command) => fetch::run(home, client, command),
        Command::Db(action) => db::db(client, action),
        Command::Cas { .. }
        | Command::Check(_)
        | Command::Service(_)
        | Command::Proof(Proof::Verify { .. }) => {
            anyhow::bail!("this command takes no home")
        }
    }
}

impl Targets {
    fn resolve(&self, client: &Client) -> Result<Vec<StorePath>> {
        // Evaluation can take minutes, so a stopped node is reported first.
        if self.file.is_some() || self.names.iter().any(|name| name.contains('#')) {
            client.expect_running()?;
        }
        client.resolve(self.file.as_deref(), &self.names)
    }
}
