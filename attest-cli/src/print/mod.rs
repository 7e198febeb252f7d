//! Results go to stdout and everything else to stderr. A closed pipe is no error.

use std::{
    fmt::Display,
    io::{IsTerminal, Write},
};

use anyhow::{Result, ensure};
use attest_protocol::trust::Status;
use console::{StyledObject, style};

/// A line of results.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($format)*);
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
mod evaluation;
pub(crate) mod policy;
pub(crate) mod verdict;

pub(crate) fn warn(text: &str) {
    note!("{} {text}", style("warning:").for_stderr().yellow().bold());
}

/// Asks a question on the terminal, and returns the answer without the space around it.
pub(crate) fn ask(question: &str) -> Result<String> {
    ensure!(
        std::io::stdin().is_terminal(),
        "there is no terminal to ask on; read the above, then pass --yes"
    );
    let _ = write!(std::io::stderr(), "\n{question} ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().to_owned())
}

/// Asks a question whose answer is no unless the user says yes.
pub(crate) fn confirm(question: &str) -> Result<bool> {
    Ok(matches!(ask(&format!("{question} [y/N]"))?.to_lowercase().as_str(), "y" | "yes"))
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
        (many, None) => format!("{many} {noun}s"),
    }
}

/// The name in `name:base64`.
pub(crate) fn key_name(key: &str) -> &str {
    key.split(':').next().filter(|name| *name != "unlisted").unwrap_or(key)
}
