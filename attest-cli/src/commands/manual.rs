//! `completions` and `man`, which describe the whole command line.

use std::{fs, io::Write, path::PathBuf};

use anyhow::{Context, Result};

use crate::exit::Exit;

#[derive(clap::Args)]
pub(crate) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub(crate) struct Man {
    /// Where to, such as /usr/local/share/man/man1
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub(crate) fn completions(mut attest: clap::Command, args: &Completions) -> Exit {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut attest, "attest", &mut script);
    drop(std::io::stdout().write_all(&script));
    Exit::Done
}

pub(crate) fn man(attest: clap::Command, Man { folder }: Man) -> Result<Exit> {
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(attest, &folder))
        .with_context(|| format!("cannot write man pages in {}", folder.display()))?;
    Ok(Exit::Done)
}
