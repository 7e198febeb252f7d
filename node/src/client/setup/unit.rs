//! The node's unit, made from the two in `packaging`.

use std::{env, ffi::OsStr, path::Path};

use anyhow::{Context, Result};

use super::{account::Account, nix_settings::Installed, systemd::Service};
use crate::{home::Home, nix::PROXY_VARIABLES};

const PACKAGED: &str = include_str!("../../../../packaging/attest.service");
/// What a builder's sandbox cannot work under.
const LIFTED: &str = include_str!("../../../../packaging/builder.conf");
/// The packaged unit's first setting that confines the node.
const HARDENING: &str = "CapabilityBoundingSet";
/// What fits only a user and a home of the service's own. `RemoveIPC` would clear out a real user's
/// shared memory, and their flakes may lie in `/tmp`.
const REPLACED: [&str; 14] = [
    "User",
    "Group",
    "SupplementaryGroups",
    "ExecStartPre",
    "ExecStart",
    "Environment",
    "StateDirectory",
    "StateDirectoryMode",
    "CacheDirectory",
    "CacheDirectoryMode",
    "ProtectHome",
    "PrivateTmp",
    "RemoveIPC",
    "WantedBy",
];
/// Where Nix finds its settings, its daemon and whom to trust for TLS.
const PASSED_ON: [&str; 6] = [
    "NIX_CONF_DIR",
    "NIX_USER_CONF_FILES",
    "NIX_STATE_DIR",
    "NIX_DAEMON_SOCKET_PATH",
    "NIX_SSL_CERT_FILE",
    "SSL_CERT_FILE",
];

pub(super) struct Unit<'a> {
    pub service: Service,
    pub owner: &'a Account,
    pub program: &'a Path,
    pub home: &'a Home,
    pub nix: &'a Installed,
    pub has_daemon: bool,
}

impl Unit<'_> {
    pub(super) fn text(&self) -> Result<String> {
        // Without a daemon, and for root, Nix does its privileged work inside the service. A user's
        // own systemd cannot confine anything.
        let confined = self.service.as_root() && self.has_daemon && self.owner.uid != 0;
        let name = |line: &'static str| line.split('=').next().unwrap_or_default();
        let mut lines =
            vec!["# From `attest setup`. Put changes in a drop-in, with `systemctl edit attest`.".to_owned()];
        let mut is_hardening = false;
        for line in PACKAGED.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            is_hardening = name(line) == HARDENING || (is_hardening && !line.starts_with('['));
            let is_lifted = line.contains('=') && LIFTED.lines().any(|lifted| name(lifted) == name(line));
            let is_systems = !self.service.as_root() && ["Wants", "After"].contains(&name(line));
            if !(REPLACED.contains(&name(line)) || is_lifted || is_systems || (is_hardening && !confined)) {
                lines.push(line.to_owned());
            }
            match line {
                "[Unit]" => lines.push(format!("RequiresMountsFor={}", quote(self.home.path())?)),
                "[Service]" => lines.extend(self.own_settings(confined)?),
                "[Install]" => lines.push(format!("WantedBy={}", self.service.target())),
                _ => {}
            }
        }
        Ok(lines.join("\n") + "\n")
    }

    fn own_settings(&self, confined: bool) -> Result<Vec<String>> {
        let home = quote(self.home.path())?;
        let mut lines =
            vec![format!("ExecStart={} --home {} node", quote(self.program)?, home.replace('$', "$$"))];
        let mut variables =
            vec![("PATH", self.nix.search_path.clone()), ("HOME", self.owner.folder.clone().into())];
        variables.extend(PASSED_ON.into_iter().filter_map(|name| Some((name, env::var_os(name)?))));
        // Anyone can read a unit, so a proxy is passed on only if it has no login.
        let proxy = |name| Some((name, env::var(name).ok().filter(|value| !value.contains('@'))?.into()));
        variables.extend(PROXY_VARIABLES.into_iter().filter_map(proxy));
        if self.service.as_root() {
            lines.push(format!("User={}", self.owner.name));
        }
        if confined {
            variables.push(("XDG_CACHE_HOME", self.home.path().join("cache").into()));
            lines.extend(["ProtectHome=read-only".into(), format!("ReadWritePaths={home} /tmp -/var/tmp")]);
        }
        for (name, value) in variables {
            lines.push(format!("Environment={}", quote([OsStr::new(name), &value].join(OsStr::new("=")))?));
        }
        Ok(lines)
    }
}

/// One word of a unit.
fn quote(word: impl AsRef<OsStr>) -> Result<String> {
    let plain = word.as_ref().to_str().filter(|word| !word.contains(char::is_control));
    let plain = plain.with_context(|| {
        format!("a systemd unit cannot hold {:?}; use a plainer name, or pass --no-service", word.as_ref())
    })?;
    Ok(format!("\"{}\"", plain.replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%")))
}
