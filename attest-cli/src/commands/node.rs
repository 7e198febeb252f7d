//! The commands that systemd, Nix and packagers run.

use std::{
    env,
    ffi::OsString,
    fs,
    io::{IsTerminal, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use attest_node::Home;
use attest_protocol::text;
use clap::{CommandFactory, Subcommand, ValueEnum};

use crate::{Exit, args::Cli, print};

/// Commands that call no running node.
#[derive(Subcommand)]
pub(crate) enum Service {
    /// Run the node in the foreground
    Node {
        /// How to write the log to stderr. ATTEST_LOG sets how much
        #[arg(long, value_enum, default_value = "text", env = "ATTEST_LOG_FORMAT", value_name = "FORMAT")]
        log_format: LogFormat,
    },
    /// Have what Nix builds here rebuilt and attested, as its post-build and diff hook
    Hook {
        /// Write the script for Nix to run, and print the lines to add to nix.conf
        #[arg(long)]
        install: bool,
        /// What Nix passes to a diff hook. A post-build hook has DRV_PATH instead
        #[arg(conflicts_with = "install", value_name = "ARGUMENT")]
        arguments: Vec<OsString>,
    },
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where to, such as /usr/local/share/man/man1
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    /// Lines for people
    Text,
    /// One JSON object a line
    Json,
}

pub(crate) fn serve(home: Result<Home>, command: Service) -> Result<Exit> {
    match command {
        Service::Node { log_format } => return node(&home?, log_format),
        Service::Hook { install: true, .. } => install(&home?)?,
        // A hook that fails stops all of Nix's builds.
        Service::Hook { arguments, .. } => hook(home, &arguments).unwrap_or_else(|error| {
            print::warn(&text::one_line(&format!("this build will not be attested: {error:#}")));
        }),
        Service::Completions { shell } => {
            // The generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "attest", &mut script);
            drop(std::io::stdout().write_all(&script));
        }
        Service::Man { folder } => fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write man pages in {}", folder.display()))?,
    }
    Ok(Exit::Done)
}

fn node(home: &Home, format: LogFormat) -> Result<Exit> {
    share_heaps();
    let filter = env::var("ATTEST_LOG").unwrap_or_else(|_| "off,attest_node=info".into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).log_internal_errors(false);
    let logs = logs.with_writer(std::io::stderr);
    match format {
        LogFormat::Text => logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    attest_node::run(home).map(|()| Exit::Done)
}

/// glibc gives threads up to eight heaps a core, and each keeps what was freed in it, so over a long
/// catch-up the node's memory would creep up. The limit is read only as a program starts.
fn share_heaps() {
    const HEAPS: &str = "MALLOC_ARENA_MAX";
    let is_loader =
        |path: &PathBuf| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"));
    if env::var_os(HEAPS).is_none()
        && let Some(program) = env::current_exe().ok().filter(|path| !is_loader(path))
    {
        // It returns only if it fails, and the node then runs as it is.
        drop(Command::new(program).args(env::args_os().skip(1)).env(HEAPS, "2").exec());
    }
}

fn install(home: &Home) -> Result<()> {
    let script = home.install_hook(&env::current_exe().context("cannot find this program's own path")?)?;
    say!("# Add these lines to nix.conf, so that what Nix builds here is rebuilt and attested.");
    say!("post-build-hook = {0}\ndiff-hook = {0}\nrun-diff-hook = true", script.display());
    note!("\nTheir names, contents and build logs become public. List private ones in `hook.exclude` first.");
    note!("A Nix daemon runs that script as root. For a daemon, copy it to where only root can write.");
    Ok(())
}

fn hook(home: Result<Home>, arguments: &[OsString]) -> Result<()> {
    // A diff hook gets the two outputs, the derivation and the build's folder.
    let drv = arguments.get(2).cloned().or_else(|| env::var_os("DRV_PATH"));
    let drv = drv.context("DRV_PATH is not set; `attest hook --install` shows how Nix runs this")?;
    home?.spool_build(&Path::new(&drv).to_string_lossy().parse()?)
}
