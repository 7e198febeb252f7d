//! What the demo prints.

use std::{
    env,
    io::{self, IsTerminal},
    process::Command,
};

use attest_testnet::{Must, Ran};

/// Runs `attest` on the terminal, so that its progress is seen live.
pub(crate) fn attest(mut attest: Command, args: &[&str], code: i32) {
    prompt(&format!("attest {}", args.join(" ")));
    let terminal = ["TERM", "NO_COLOR", "LANG"].map(|name| Some((name, env::var_os(name)?)));
    let status = attest.args(args).envs(terminal.into_iter().flatten()).status().must("run attest");
    assert!(status.code() == Some(code), "expected exit code {code} from attest, and got {status}");
}

/// Checks how Nix ended, and prints what it said.
pub(crate) fn installation(ran: &Ran, succeeds: bool) {
    let ran = if succeeds { ran.ok() } else { ran.fails() };
    ran.stderr.lines().filter(|line| !line.contains("--add-root")).for_each(|line| println!("{line}"));
}

pub(crate) fn step(number: u32, title: &str) {
    println!("\n{}", styled("1;36", &format!("{number}. {title}")));
}

pub(crate) fn prompt(command: &str) {
    println!("{}", styled("1", &format!("$ {command}")));
}

pub(crate) fn styled(style: &str, text: &str) -> String {
    let plain = !io::stdout().is_terminal() || env::var_os("NO_COLOR").is_some();
    if plain { text.to_owned() } else { format!("\x1b[{style}m{text}\x1b[0m") }
}
