//! `node`.

use std::{env, io::IsTerminal};

use anyhow::Result;
use attest_node::Home;
use clap::ValueEnum;

use crate::exit::Exit;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How to write the log to stderr. ATTEST_LOG sets how much
    #[arg(long, value_enum, default_value = "text", env = "ATTEST_LOG_FORMAT", value_name = "FORMAT")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    /// Lines for people
    Text,
    /// One JSON object a line
    Json,
}

pub(crate) fn run(home: &Home, args: &Args) -> Result<Exit> {
    let filter = env::var("ATTEST_LOG").unwrap_or_else(|_| "off,attest_node=info".into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).log_internal_errors(false);
    let logs = logs.with_writer(std::io::stderr);
    match args.log_format {
        LogFormat::Text => logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    attest_node::run(home).map(|()| Exit::Done)
}
