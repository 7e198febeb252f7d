//! `hook`, which Nix runs after a build.

use std::{env, ffi::OsString, path::Path};

use anyhow::{Context, Result};
use attest_node::Home;
use attest_protocol::text;

use crate::{exit::Exit, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Write the script for Nix to run, and print the lines to add to nix.conf
    #[arg(long)]
    install: bool,
    /// What Nix passes to a diff hook. A post-build hook has DRV_PATH instead
    #[arg(conflicts_with = "install", value_name = "ARGUMENT")]
    arguments: Vec<OsString>,
}

pub(crate) fn run(home: Result<Home>, args: &Args) -> Result<Exit> {
    if args.install {
        install(&home?)?;
    } else if let Err(error) = hook(home, &args.arguments) {
        // A hook that fails stops all of Nix's builds.
        print::warn(&text::one_line(&format!("this build will not be attested: {error:#}")));
    }
    Ok(Exit::Done)
}

fn install(home: &Home) -> Result<()> {
    let script = home.install_hook(&env::current_exe().context("cannot find this program's own path")?)?;
    say!("# Add these lines to nix.conf, so that what Nix builds here is rebuilt and attested.");
    say!("post-build-hook = {0}\ndiff-hook = {0}\nrun-diff-hook = true", script.display());
    note!("\nWrote {}.", script.display());
    note!(
        "The names, contents and logs of those builds become public. List private ones in `hook.exclude` first."
    );
    note!("A Nix daemon runs that script as root. For a daemon, copy it to where only root can write.");
    Ok(())
}

fn hook(home: Result<Home>, arguments: &[OsString]) -> Result<()> {
    // `attest run` has seen this build, and attests it without a second one.
    if env::var_os("ATTEST_RUN").is_some() {
        return Ok(());
    }
    // A diff hook gets the two outputs, the derivation and the build's folder.
    let drv = arguments.get(2).cloned().or_else(|| env::var_os("DRV_PATH"));
    let drv = drv.context("DRV_PATH is not set; `attest hook --install` shows how Nix runs this")?;
    home?.spool_build(&Path::new(&drv).to_string_lossy().parse()?)
}
