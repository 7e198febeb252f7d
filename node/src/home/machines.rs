//! The machines of a farm, listed as in Nix's `/etc/nix/machines`:
//!
//! `URI  SYSTEMS  SSH-KEY  SLOTS  SPEED  FEATURES  MANDATORY-FEATURES  HOST-KEY`
//!
//! Lists have commas, `-` stands for a field's default, and fields may be left off the end.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use attest_protocol::text;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use percent_encoding::percent_decode_str;

use crate::base::files;

const MACHINES: usize = 256;
/// Each slot is an SSH connection.
const SLOTS: usize = 256;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Machine {
    /// Its URI without parameters.
    pub name: String,
    /// `HOST` or `USER@HOST`.
    pub login: String,
    pub port: Option<u16>,
    /// None stands for the node's own system.
    pub systems: BTreeSet<String>,
    pub key: Option<PathBuf>,
    pub slots: usize,
    pub speed: f32,
    pub features: BTreeSet<String>,
    pub mandatory: BTreeSet<String>,
    /// As in `known_hosts`, without the host.
    pub host_key: Option<String>,
    /// Nix's `--store` there.
    pub store: Option<String>,
    /// The path of `nix-daemon` there.
    pub program: Option<String>,
    pub compress: bool,
}

pub(super) fn read(file: &Path) -> Result<Vec<Machine>> {
    let text = files::read_text(file).context("`builder.machines` cannot be used")?;
    parse(&text).map_err(|(line, error)| anyhow!("{}, line {line}: {error:#}", file.display()))
}

/// An error comes with the number of its line.
pub(super) fn parse(text: &str) -> Result<Vec<Machine>, (usize, anyhow::Error)> {
    let mut all: Vec<Machine> = Vec::new();
    for (index, line) in text.lines().enumerate() {
        for entry in line.split('#').next().unwrap_or_default().split(';').filter(|it| !it.trim().is_empty())
        {
            let checked = machine(entry).and_then(|new| {
                ensure!(!all.contains(&new), "this machine is listed twice");
                ensure!(all.len() < MACHINES, "a farm has at most {MACHINES} machines");
                Ok(new)
            });
            all.push(checked.map_err(|error| (index + 1, error))?);
        }
    }
    Ok(all)
}

fn machine(entry: &str) -> Result<Machine> {
    let fields = Vec::from_iter(entry.split_whitespace());
    ensure!(fields.len() <= 8, "a machine has at most 8 fields; write lists with commas and no spaces");
    let field = |index: usize| fields.get(index).copied().filter(|it| *it != "-");
    let list = |index| field(index).into_iter().flat_map(|it| it.split(',')).filter(|it| !it.is_empty());
    let wrong = |index: usize, what: &str| {
        format!("field {}, `{}`, is not {what}", index + 1, text::one_line(field(index).unwrap_or_default()))
    };
    let mut machine = uri(fields.first().copied().unwrap_or_default())?;
    let is_system = |name: &str| name == "builtin" || (name.contains('-') && !name.contains('/'));
    ensure!(list(1).all(is_system), wrong(1, "a list of systems, like x86_64-linux,i686-linux"));
    ensure!(
        field(2).is_none_or(|key| key.starts_with('/')),
        wrong(2, "the whole path of an SSH key, or `-`")
    );
    machine.key = field(2).map(PathBuf::from).or(machine.key);
    let slots = field(3).map_or(Ok(1), str::parse).ok().filter(|slots| *slots <= SLOTS);
    machine.slots = slots.with_context(|| wrong(3, &format!("a number of builds at once, up to {SLOTS}")))?;
    let speed =
        field(4).map_or(Ok(1.0), str::parse).ok().filter(|speed: &f32| speed.is_finite() && *speed >= 0.0);
    machine.speed = speed.with_context(|| wrong(4, "a speed factor, like 2"))?;
    [machine.systems, machine.features, machine.mandatory] =
        [1, 5, 6].map(|at| list(at).map(str::to_owned).collect());
    if let Some(key) = field(7) {
        machine.host_key = Some(host_key(key).with_context(|| wrong(7, "a host's public key in base64"))?);
    }
    Ok(machine)
}

fn uri(text: &str) -> Result<Machine> {
    let (name, parameters) = text.split_once('?').unwrap_or((text, ""));
    let form = || format!("`{}` is not a machine like ssh-ng://USER@HOST", text::one_line(name));
    let authority =
        name.strip_prefix("ssh-ng://").or(name.strip_prefix("ssh://")).unwrap_or(name).trim_end_matches('/');
    let (login, port) = match authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
        Some((login, port)) => (login, Some(port.parse().ok().filter(|port| *port != 0).with_context(form)?)),
        None => (authority, None),
    };
    let is_plain = login.bytes().all(|it| it.is_ascii_alphanumeric() || b"@.-_:[]".contains(&it));
    // ssh would take a leading dash for a flag.
    let is_part = |part: &str| !part.is_empty() && !part.starts_with('-');
    ensure!(
        is_plain && login.split('@').all(is_part) && !["auto", "daemon", "local"].contains(&name),
        form()
    );
    let mut machine =
        Machine { name: name.to_owned(), login: login.replace(['[', ']'], ""), port, ..Machine::default() };
    for pair in parameters.split('&').filter(|pair| !pair.is_empty()) {
        let (parameter, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = percent_decode_str(value).decode_utf8()?.into_owned();
        match parameter {
            "remote-store" => machine.store = Some(value),
            "remote-program" => machine.program = Some(value),
            "ssh-key" => machine.key = Some(std::path::absolute(value)?),
            "compress" => machine.compress = value == "true",
            "base64-ssh-public-host-key" => {
                machine.host_key = Some(host_key(&value).context("that is no host's public key in base64")?)
            }
            // These tune Nix's own pool of connections, and each slot has just one.
            "max-connections" | "max-connection-age" | "log-fd" => {}
            _ => bail!("attest does not know the parameter `{}` of a machine", text::one_line(parameter)),
        }
    }
    Ok(machine)
}

fn host_key(base64: &str) -> Option<String> {
    let line = String::from_utf8(BASE64.decode(base64).ok()?).ok()?;
    let mut words = line.split_whitespace();
    Some(format!("{} {}", words.next()?, words.next()?))
}
