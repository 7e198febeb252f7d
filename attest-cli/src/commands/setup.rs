//! `setup`.

use std::{io::IsTerminal, path::PathBuf};

use anyhow::{Result, ensure};
use attest_node::{
    Home,
    setup::{self, Change, Choices, Setup, Undo},
};
use attest_protocol::text;
use console::style;

use crate::{args::port, exit::Exit, print};

const SYSTEM: &str = "/run/current-system";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Make the changes without asking
    #[arg(long, short)]
    yes: bool,
    /// Stop the node and put back every file outside the home
    #[arg(long)]
    undo: bool,
    /// The name that others see in this node's key [default: the host's]
    #[arg(long)]
    name: Option<String>,
    /// Nix's --store [default: the one in Nix's settings]
    #[arg(long, value_name = "URI")]
    nix_store: Option<String>,
    /// Where Nix connects; 0 picks a port [default: 7340, if it is free]
    #[arg(long, value_name = "PORT", value_parser = port)]
    http_port: Option<u16>,
    /// Where peers connect; 0 picks a port [default: 7341, if it is free]
    #[arg(long, value_name = "PORT", value_parser = port)]
    peer_port: Option<u16>,
    /// Start the node as a detached process, and install no systemd service
    #[arg(long)]
    no_service: bool,
    /// For the NixOS module: only give the policy the caches in this file
    #[arg(long, hide = true, value_name = "FILE", conflicts_with = "undo")]
    declared_caches: Option<PathBuf>,
}

pub(crate) fn run(home: &Home, args: Args) -> Result<Exit> {
    let mut choices = Choices::default();
    (choices.name, choices.nix_store, choices.no_service) = (args.name, args.nix_store, args.no_service);
    (choices.http_port, choices.peer_port) = (args.http_port, args.peer_port);
    if let Some(file) = args.declared_caches {
        home.declare_caches(&file)?;
    } else if args.undo {
        undo(home, args.yes)?;
    } else if let Some((lines, warnings)) = setup::nixos_lines(home, &choices)? {
        warn(&warnings);
        note!(
            "This is NixOS, so nothing was changed. Add these lines to your configuration, with attest's flake"
        );
        note!(
            "as the input `attest`, then deploy it and log in again. If a cache belongs to someone whose builds"
        );
        note!("you also count, give it their `operator`.\n");
        say!("{lines}");
    } else {
        set_up(home, &choices, args.yes)?;
    }
    Ok(Exit::Done)
}

fn set_up(home: &Home, choices: &Choices, yes: bool) -> Result<()> {
    let mut setup = Setup::survey(home, choices)?;
    warn(&setup.warnings);
    if !yes && std::io::stdin().is_terminal() {
        ask_whose(&mut setup)?;
    }
    let (changes, folder) = (setup.changes()?, setup.home().path().to_owned());
    if changes.is_empty() {
        note!("All is set up already, and the node is running.");
        return Ok(());
    }
    agree(&changes, yes)?;
    let notes = setup.apply()?;
    note!("\nThe node is running, and Nix installs through it. `attest setup --undo` takes that back.");
    notes.iter().for_each(|line| note!("{line}"));
    if !folder.ends_with(".local/share/attest") && !Home::new(None).is_ok_and(|usual| usual.path() == folder)
    {
        note!("Other commands find this node with ATTEST_HOME={}.", folder.display());
    }
    let profile = std::env::home_dir().unwrap_or_default().join(".nix-profile");
    let installed = match std::path::Path::new(SYSTEM).exists() {
        true => SYSTEM,
        false if profile.exists() => "~/.nix-profile",
        false => "./result",
    };
    note!("To rebuild what is installed and count those builds, run `attest check {installed} --attest`.");
    note!("To build for another machine, run `attest invite --pair`.");
    Ok(())
}

fn ask_whose(setup: &mut Setup) -> Result<()> {
    if setup.voters.iter().any(|voter| voter.operator.is_none()) {
        note!(
            "A binary cache's signature counts as a vote. Caches copy from each other, so all share one, named `caches`."
        );
        note!(
            "Press Enter, unless you or one of your builders uploads to the cache. Then give that machine's name."
        );
    }
    for voter in setup.voters.iter_mut().filter(|voter| voter.operator.is_none()) {
        let answer = print::ask(&format!(
            "Who uploads to {}, at {}? [caches]",
            voter.key.name(),
            voter.urls.join(" and ")
        ))?;
        voter.operator = Some(answer).filter(|name| !name.is_empty());
    }
    Ok(())
}

fn undo(home: &Home, yes: bool) -> Result<()> {
    let undo = Undo::survey(home)?;
    let (changes, folder) = (undo.changes(), undo.home().path().display().to_string());
    if changes.is_empty() {
        note!("There is nothing to undo: {folder} is not set up. If another home is, name it with --home.");
        return Ok(());
    }
    agree(&changes, yes)?;
    let notes = undo.apply()?;
    note!("\nUndone. The home stays, with its keys, logs and policy: {folder}");
    notes.iter().for_each(|line| note!("{line}"));
    Ok(())
}

fn agree(changes: &[Change], yes: bool) -> Result<()> {
    for (index, change) in changes.iter().enumerate() {
        say!("{}", style(format!("{}. {}", index + 1, text::one_line(&change.what))).bold());
        change.lines.iter().for_each(|line| say!("     {}", text::printable(line)));
    }
    ensure!(yes || print::confirm("Make these changes?")?, "nothing was changed");
    Ok(())
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| print::warn(&text::one_line(warning)));
}
