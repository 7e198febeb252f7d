//! What Nix's settings say.

use anyhow::Result;

use super::findings::Findings;
use crate::{
    client::setup::nix_settings,
    home::{Config, Identity, hide_login},
    nix::{About, is_url_of},
};

/// The oldest Nix that attest is tested with.
const OLDEST_NIX: (u32, u32) = (2, 8);

/// Seconds that Nix may remember a miss without a user noticing.
const NEGATIVE_TTL: u64 = 10;

pub(super) const IN_NIX_CONF: &str = "in nix.conf (with a daemon: in /etc/nix/nix.conf, then restart it)";
/// What a daemon takes only from its own `nix.conf` and from users whom it trusts.
const RESTRICTED: [&str; 4] =
    ["trusted-public-keys", "narinfo-cache-negative-ttl", "require-sigs", "sandbox"];

impl Findings {
    /// The settings that count. A daemon lets a user whom it does not trust only narrow its substituters.
    pub(super) fn in_force(&mut self, mut about: About, store: &str) -> About {
        let Some(machine) = nix_settings::of_distrustful_daemon(store) else { return about };
        let (of_machine, mut ignored) = (|name| machine.get(name).map_or("", String::as_str), Vec::new());
        for name in RESTRICTED {
            let own = about.settings.insert(name.to_owned(), of_machine(name).to_owned());
            ignored.extend((own.unwrap_or_default() != of_machine(name)).then_some(name));
        }
        let plain = |url: &str| url.trim_end_matches('/').to_owned();
        let allowed = Vec::from_iter(
            ["substituters", "trusted-substituters"]
                .into_iter()
                .flat_map(|name| of_machine(name).split(' '))
                .map(plain),
        );
        let (taken, refused): (Vec<_>, Vec<_>) =
            setting(&about, "substituters").split_whitespace().partition(|url| allowed.contains(&plain(url)));
        ignored.extend((!refused.is_empty()).then_some("substituters"));
        about.settings.insert("substituters".to_owned(), taken.join(" "));
        if !ignored.is_empty() {
            let finding =
                format!("the Nix daemon does not trust this user, and ignores their {}", ignored.join(", "));
            self.warning(
                "own settings",
                finding,
                "move those lines to /etc/nix/nix.conf, and restart the daemon",
            );
        }
        about
    }

    pub(super) fn version(&mut self, about: &About) {
        if about.release().is_some_and(|release| release < OLDEST_NIX) {
            self.problem("nix", format!("Nix {} is too old", about.version), "install Nix 2.8 or later");
        } else {
            self.ok("nix", format!("Nix {}", about.version));
        }
    }

    /// `probe` is how a real build went, if a builder is running.
    pub(super) fn sandbox(&mut self, about: &About, config: &Config, probe: Option<Result<()>>) {
        let fix = format!("set `sandbox = true` {IN_NIX_CONF}");
        match probe {
            Some(Ok(())) => self.ok("sandbox", "this node's builds run in it"),
            Some(Err(error)) => self.problem("sandbox", format!("{error:#}"), fix),
            None if setting(about, "sandbox") != "false" => self.ok("sandbox", "Nix's settings have it on"),
            None if config.builder.enabled => self.warning("sandbox", "Nix's settings have it off", fix),
            None => self.ok("sandbox", "it is off, and this node builds nothing"),
        }
    }

    pub(super) fn substituters(&mut self, about: &About, identity: &Identity) {
        let (ours, others): (Vec<_>, Vec<_>) =
            setting(about, "substituters").split_whitespace().partition(|url| is_url_of(url, &identity.http));
        let others = Vec::from_iter(others.into_iter().map(hide_login));
        let (url, key) = (format!("http://{}", identity.http), identity.cache_key.to_string());
        if ours.is_empty() {
            self.problem(
                "substituter",
                "Nix does not ask this node",
                format!(
                    "add `extra-substituters = {url}` {IN_NIX_CONF}; `attest setup` makes all such changes"
                ),
            );
        } else if setting(about, "substitute") == "false" && nix_settings::forbid_substitution() {
            self.problem(
                "substituter",
                "Nix asks no cache at all",
                format!("remove `substitute = false` {IN_NIX_CONF}"),
            );
        } else {
            self.ok("substituter", format!("Nix asks {url}"));
        }
        if setting(about, "trusted-public-keys").split_whitespace().any(|trusted| trusted == key) {
            self.ok("cache key", "Nix trusts this node's signature");
        } else {
            let fix = format!("add `extra-trusted-public-keys = {key}` {IN_NIX_CONF}");
            self.problem("cache key", "Nix does not trust this node's signature", fix);
        }
        match setting(about, "narinfo-cache-negative-ttl").parse().unwrap_or(3600) {
            ..=NEGATIVE_TTL => self.ok("negative TTL", "Nix asks again after a miss"),
            seconds => self.warning(
                "negative TTL",
                format!("Nix remembers a miss for {seconds} s, also once the output is accepted"),
                format!("set `narinfo-cache-negative-ttl = 0` {IN_NIX_CONF}"),
            ),
        }
        if !ours.is_empty() {
            self.fallback(about);
        }
        if others.is_empty() {
            self.ok("other caches", "none bypasses the quorum");
        } else {
            let finding = format!("Nix also installs from {}, with no quorum", others.join(", "));
            self.warning(
                "other caches",
                finding,
                format!("to rule that out, set `substituters = {url}` {IN_NIX_CONF}"),
            );
        }
        if setting(about, "require-sigs") == "false" {
            let fix = format!("remove `require-sigs = false` {IN_NIX_CONF}");
            self.warning("signatures", "Nix takes unsigned paths from any cache", fix);
        }
    }

    fn fallback(&mut self, about: &About) {
        let on_oldest = match about.release() {
            Some(release) if release <= OLDEST_NIX => {
                "; Nix 2.8 fails even with `fallback`, and then needs `--option substitute false`"
            }
            _ => "",
        };
        match (setting(about, "fallback"), on_oldest) {
            ("true", "") => self.ok("fallback", "Nix builds from source while the node is stopped"),
            ("true", _) => self.ok("fallback", format!("it is on, for when the node is stopped{on_oldest}")),
            _ => self.warning(
                "fallback",
                format!("Nix's builds fail while the node is stopped{on_oldest}"),
                format!("set `fallback = true` {IN_NIX_CONF}"),
            ),
        }
    }
}

pub(super) fn setting<'a>(about: &'a About, name: &str) -> &'a str {
    about.settings.get(name).map_or("", String::as_str)
}
