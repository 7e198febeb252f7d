//! Results go to stdout and everything else to stderr. A closed pipe is no error, and a full disk is.

use std::{
    fmt::Display,
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Write},
    sync::OnceLock,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::trust::Status;
use console::{StyledObject, style};

/// A line of results.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write;
        $crate::print::written(writeln!(std::io::stdout(), $($format)*));
    }};
}

/// A line of progress or advice.
macro_rules! note {
    ($($format:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), $($format)*);
    }};
}

// These come after the macros, which they use.
pub(crate) mod board;
mod copy;
mod evaluation;
mod outlook;
pub(crate) mod peers;
pub(crate) mod policy;
pub(crate) mod verdict;

pub(crate) const ADD_A_BUILDER: &str =
    "to add a builder, run `attest invite --pair` there, and then here the command that it prints";
/// How much is shown of the log of a build that failed.
const LOG_LINES: usize = 25;

pub(crate) fn log_tail(log: &str) {
    let lines = Vec::from_iter(log.lines());
    lines[lines.len().saturating_sub(LOG_LINES)..].iter().for_each(|line| note!("  > {line}"));
}

pub(crate) fn warn(text: &str) {
    note!("{} {text}", style("warning:").for_stderr().yellow().bold());
}

/// The first error in writing results.
static UNWRITTEN: OnceLock<io::Error> = OnceLock::new();

pub(crate) fn written(result: io::Result<()>) {
    if let Some(error) = result.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        UNWRITTEN.get_or_init(|| error);
    }
}

/// Fails if some of the results were lost.
pub(crate) fn expect_written() -> Result<()> {
    UNWRITTEN.get().map_or(Ok(()), |error| Err(anyhow::anyhow!("cannot write the results: {error}")))
}

const NO_TERMINAL: &str = "there is no terminal to ask on; read the above, then pass --yes";

/// Asks a question on the terminal, and returns the answer without the space around it.
pub(crate) fn ask(question: &str) -> Result<String> {
    ensure!(io::stdin().is_terminal(), NO_TERMINAL);
    ask_on(io::stdin().lock(), question)
}

/// Asks a question whose answer is no unless the user says yes.
pub(crate) fn confirm(question: &str) -> Result<bool> {
    ask(&format!("{question} [y/N]")).map(is_yes)
}

/// The same for a command that has used up its standard input.
pub(crate) fn confirm_after_input(question: &str) -> Result<bool> {
    let terminal = File::open("/dev/tty").ok().filter(|_| io::stderr().is_terminal()).context(NO_TERMINAL)?;
    ask_on(BufReader::new(terminal), &format!("{question} [y/N]")).map(is_yes)
}

fn ask_on(mut terminal: impl BufRead, question: &str) -> Result<String> {
    let _ = write!(io::stderr(), "\n{question} ");
    let mut answer = String::new();
    terminal.read_line(&mut answer)?;
    Ok(answer.trim().to_owned())
}

fn is_yes(answer: String) -> bool {
    matches!(answer.to_lowercase().as_str(), "y" | "yes")
}

/// Says what a command has changed, or else that all was so already.
pub(crate) fn changed(has_changed: bool, what: &str) {
    note!("{what}{}", if has_changed { "" } else { " It was so already." });
}

pub(crate) fn json(value: &impl serde::Serialize) -> Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

pub(crate) fn status(status: Status) -> StyledObject<Status> {
    match status {
        Status::Accepted => style(status).green(),
        Status::Disputed => style(status).red(),
        Status::Pending => style(status).yellow(),
        Status::Unknown => style(status).dim(),
    }
    .bold()
}

/// `1 vote`, `2 votes`, `2 entries`.
pub(crate) fn count(number: impl Display, noun: &str) -> String {
    match (number.to_string(), noun.strip_suffix('y').filter(|stem| !stem.ends_with('e'))) {
        (one, _) if one == "1" => format!("1 {noun}"),
        (many, Some(stem)) => format!("{many} {stem}ies"),
        (many, None) if noun.ends_with("ss") => format!("{many} {noun}es"),
        (many, None) => format!("{many} {noun}s"),
    }
}

/// The name in `name:base64`. The node has none for a key that its policy lacks.
pub(crate) fn key_name(key: &str) -> String {
    match key.split_once(':').unwrap_or((key, "")) {
        (UNLISTED, id) => format!("the key {id:.8}…"),
        (name, _) => name.to_owned(),
    }
}

pub(crate) fn is_named(key: &str) -> bool {
    key.split(':').next() != Some(UNLISTED)
}

const UNLISTED: &str = "unlisted";

/// `a`, `a and b`, `a, b and c`.
pub(crate) fn names(names: &[String]) -> String {
    match names {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => names.concat(),
    }
}

/// A time, as closely as a person wants it.
pub(crate) fn roughly(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", (seconds + 30) / 60),
        seconds @ ..172_800 if seconds % 3600 < 60 => format!("{} h", seconds / 3600),
        seconds @ ..172_800 => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// As much of a request's id as a user need type.
pub(crate) fn short(id: attest_protocol::log::Hash) -> String {
    format!("{id:.12}")
}
