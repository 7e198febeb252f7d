//! `run`.

use std::{
    ffi::OsString,
    os::unix::process::ExitStatusExt,
    process::{self, Command},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, Result};
use attest_node::Client;
use signal_hook::{
    consts::{SIGINT, SIGQUIT, SIGTERM},
    flag,
};

use crate::{
    exit::Exit,
    print::{self, count},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The command with its arguments, such as `nix build .#hello`
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// It ends with the command's own exit code.
pub(crate) fn run(client: &Client, args: &Args) -> Result<Exit> {
    let (program, arguments) = args.command.split_first().context("name a command after --")?;
    // The terminal sends its signals to the command too, and what that has built is still to be signed.
    let (ignored, terminated) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    for (signal, noted) in [(SIGINT, &ignored), (SIGQUIT, &ignored), (SIGTERM, &terminated)] {
        flag::register(signal, noted.clone())?;
    }
    let should_end = || terminated.swap(false, Ordering::SeqCst);
    let report = client.run(Command::new(program).args(arguments), should_end, print::warn)?;
    report
        .unattested
        .iter()
        .for_each(|(drv, reason)| print::warn(&format!("{drv} is not attested: {reason}")));
    let excluded = (report.excluded > 0).then(|| format!(", and kept {} private", report.excluded));
    note!("Attested {}{}.", count(report.attested.len(), "build"), excluded.unwrap_or_default());
    match report.status.code().or(report.status.signal().map(|signal| 128 + signal)) {
        Some(0) => Ok(Exit::Done),
        code => process::exit(code.unwrap_or(1)),
    }
}
