//! Looking for what stands between a home and a trusted substitution. It changes no setting.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::Result;
use attest_protocol::{PublicKey, text, trust::Policy};
use bytesize::ByteSize;
use serde::Serialize;

use super::{Client, NotRunning, setup::nix_settings};
use crate::{
    calls::{self, NodeStatus},
    home::{Config, Identity, store_folder},
    nix::{About, Nix},
    verdicts::TrustReport,
};

/// The oldest Nix that attest is tested with.
const OLDEST_NIX: (u32, u32) = (2, 8);
/// Seconds that Nix may remember a miss without a user noticing.
const NEGATIVE_TTL: u64 = 10;
/// Free bytes below which a disk is a problem, and a worry.
const FREE: (u64, u64) = (256 << 20, 4 << 30);
const IN_NIX_CONF: &str = "in nix.conf (with a daemon: in /etc/nix/nix.conf, then restart it)";

/// One thing that was looked at.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// What was looked at.
    pub check: &'static str,
    /// How bad it is.
    pub severity: Severity,
    /// What was found.
    pub finding: String,
    /// What to do, unless all is well.
    pub fix: Option<String>,
}

/// How bad a finding is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// All is well.
    Ok,
    /// attest works, with less than it promises.
    Warning,
    /// attest cannot do its job.
    Problem,
}

#[derive(Default)]
struct Findings(Vec<Diagnosis>);

impl Client {
    /// Checks the home, Nix and the node, which need not be running.
    pub fn doctor(&self) -> Result<Vec<Diagnosis>> {
        self.home.expect_made()?;
        let mut findings = Findings::default();
        let read = || anyhow::Ok((self.home.config()?, self.home.identity()?, self.home.policy()?));
        let (config, identity, policy) = match read() {
            Ok(read) => read,
            Err(error) => {
                findings.problem("home", format!("{error:#}"), "correct that file, then run this again");
                return Ok(findings.0);
            }
        };
        findings.keys(&self.home.key_files(&config));
        let status = self.status();
        let trust =
            status.as_ref().map(|it| it.trust.clone()).or_else(|_| TrustReport::of_policy(policy.clone()))?;
        // Such a node installs nothing, so it needs no quorum and no lines in nix.conf.
        let only_builds = config.builder.enabled
            && trust.caches.is_empty()
            && trust.signers.iter().all(|signer| signer.operator.is_none());
        let needs_peers = !stands_alone(&policy, &trust, &identity, &config);
        let nix = Nix::new(config.nix.store.as_deref()).and_then(|nix| nix.about());
        match &nix {
            Ok(about) => {
                findings.version(about);
                let probe = || self.call(calls::CheckSandbox);
                let builds = status.as_ref().is_ok_and(|status| status.builder.is_some());
                findings.sandbox(about, &config, builds.then(probe));
                if !only_builds {
                    findings.substituters(about, &identity);
                }
            }
            Err(error) => {
                findings.problem(
                    "nix",
                    format!("{error:#}"),
                    "make `nix-store --version` work for this user",
                );
            }
        }
        match &status {
            Ok(status) => findings.node(status, &config, needs_peers, self.warnings()),
            Err(error) if error.is::<NotRunning>() => {
                let start = self.home.restart_command().unwrap_or("attest node".into());
                findings.problem("node", "it is not running", format!("start it with `{start}`"));
            }
            Err(error) => findings.problem("node", format!("{error:#}"), "see the node's log"),
        }
        findings.quorum(&trust, &identity, only_builds);
        findings.disk(
            "the home",
            self.home.path(),
            "free some, or lower `builder.keep` and the cache's budget",
        );
        if let Ok(about) = &nix
            && let Ok(store) = store_folder(config.nix.store.as_deref().unwrap_or(setting(about, "store")))
        {
            findings.disk("the Nix store", &store, "run `nix-collect-garbage`");
        }
        Ok(findings.0)
    }
}

impl Findings {
    fn keys(&mut self, files: &[std::path::PathBuf]) {
        for file in files {
            if file.metadata().is_ok_and(|found| found.permissions().mode() & 0o006 != 0) {
                let file = file.display();
                self.warning(
                    "keys",
                    format!("{file} is open to other users"),
                    format!("run `chmod 600 {file}`"),
                );
            }
        }
    }

    fn version(&mut self, about: &About) {
        if about.release().is_some_and(|release| release < OLDEST_NIX) {
            self.problem("nix", format!("Nix {} is too old", about.version), "install Nix 2.8 or later");
        } else {
            self.ok("nix", format!("Nix {}", about.version));
        }
    }

    /// `probe` is how a real build went, if a builder is running.
    fn sandbox(&mut self, about: &About, config: &Config, probe: Option<Result<()>>) {
        let fix = format!("set `sandbox = true` {IN_NIX_CONF}");
        match probe {
            Some(Ok(())) => self.ok("sandbox", "this node's builds run in it"),
            Some(Err(error)) => self.problem("sandbox", format!("{error:#}"), fix),
            None if setting(about, "sandbox") != "false" => self.ok("sandbox", "Nix's settings have it on"),
            None if config.builder.enabled => self.warning("sandbox", "Nix's settings have it off", fix),
            None => self.ok("sandbox", "it is off, and this node builds nothing"),
        }
    }

    fn substituters(&mut self, about: &About, identity: &Identity) {
        let port = identity.http.rsplit(':').next().unwrap_or_default();
        let hosts = [identity.http.clone(), format!("localhost:{port}"), format!("127.0.0.1:{port}")];
        let is_ours = |url: &&str| {
            let host = url.strip_prefix("http://").and_then(|rest| rest.split(['/', '?']).next());
            host.is_some_and(|host| hosts.iter().any(|ours| ours == host))
        };
        let (ours, others): (Vec<_>, Vec<_>) =
            setting(about, "substituters").split_whitespace().partition(is_ours);
        let (url, key) = (format!("http://{}", identity.http), identity.cache_key.to_string());
        if ours.is_empty() {
            self.problem(
                "substituter",
                "Nix does not ask this node",
                format!("add `extra-substituters = {url}` {IN_NIX_CONF}"),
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

    fn node(&mut self, status: &NodeStatus, config: &Config, needs_peers: bool, of_settings: Vec<String>) {
        if status.problems.is_empty() && of_settings.is_empty() {
            self.ok("node", "it is running");
        }
        for problem in status.problems.iter().chain(&of_settings) {
            let (finding, fix) = problem.rsplit_once("; ").unwrap_or((problem, "see `attest status`"));
            self.problem("node", finding, fix);
        }
        let connected = status.peers.iter().filter(|peer| peer.connected).count();
        if connected > 0 {
            self.ok("peers", format!("{connected} connected"));
        } else if config.network.peers.is_empty() && !needs_peers {
            self.ok("peers", "none, and this node's own builds and its caches make a quorum");
        } else if config.network.peers.is_empty() {
            self.problem(
                "peers",
                "none is connected",
                "run `attest join FILE` or `attest peer add MULTIADDR`",
            );
        }
        for peer in status.peers.iter().filter(|peer| !peer.connected) {
            let finding = format!("{}: {}", peer.address, peer.problem.as_deref().unwrap_or("no answer yet"));
            let fix = "start that node and open its port, or drop it with `attest peer remove`";
            self.note(
                "peers",
                if connected > 0 { Severity::Warning } else { Severity::Problem },
                finding,
                Some(fix.into()),
            );
        }
    }

    fn quorum(&mut self, trust: &TrustReport, identity: &Identity, only_builds: bool) {
        if only_builds {
            return self.ok("quorum", "this node only builds, and trusts nobody");
        }
        for rule in &trust.rules {
            let scope =
                rule.package.as_ref().map_or("everything".to_owned(), |name| format!("package {name}"));
            let needs = format!("{scope} needs {}", rule.rule);
            match rule.weakest_quorum.as_deref() {
                None => self.problem(
                    "quorum",
                    format!("{needs}, which cannot be reached"),
                    "trust more operators with `attest trust add KEY`, or lower it with `attest trust quorum K`",
                ),
                Some([alone]) => self.warning(
                    "quorum",
                    format!("{needs}, so {alone} alone could fool this node"),
                    "trust a second operator, and run `attest trust quorum 2`",
                ),
                Some(_) => self.ok("quorum", needs),
            }
        }
        for signer in trust.signers.iter().filter(|signer| signer.operator.is_some()) {
            let (name, key) = (signer.key.name(), &signer.key);
            if signer.convicted {
                self.warning(
                    "signers",
                    format!("{name} forked its log"),
                    format!("run `attest trust remove {key}`"),
                );
            } else if signer.entries == Some(0) && signer.key.id() != identity.public_key.id() {
                let fix = "if it has built anything, check its key and connect to a peer that follows it";
                self.warning("signers", format!("nothing has been heard from {name}"), fix);
            }
        }
    }

    fn disk(&mut self, what: &str, folder: &Path, fix: &str) {
        let Some(found) = folder.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok()) else {
            return;
        };
        let free = found.f_bavail.saturating_mul(found.f_frsize);
        let finding = format!("{} free for {what}", ByteSize(free));
        match free {
            _ if free < FREE.0 => self.problem("disk", finding, fix),
            _ if free < FREE.1 => self.warning("disk", finding, fix),
            _ => self.ok("disk", finding),
        }
    }

    fn ok(&mut self, check: &'static str, finding: impl AsRef<str>) {
        self.note(check, Severity::Ok, finding, None);
    }

    fn warning(&mut self, check: &'static str, finding: impl AsRef<str>, fix: impl Into<String>) {
        self.note(check, Severity::Warning, finding, Some(fix.into()));
    }

    fn problem(&mut self, check: &'static str, finding: impl AsRef<str>, fix: impl Into<String>) {
        self.note(check, Severity::Problem, finding, Some(fix.into()));
    }

    fn note(
        &mut self,
        check: &'static str,
        severity: Severity,
        finding: impl AsRef<str>,
        fix: Option<String>,
    ) {
        self.0.push(Diagnosis { check, severity, finding: text::one_line(finding.as_ref()), fix });
    }
}

/// Whether the node's own builds and its caches can meet the main rule, with no peer.
fn stands_alone(policy: &Policy, trust: &TrustReport, identity: &Identity, config: &Config) -> bool {
    let is_own = |key: &PublicKey| config.builder.enabled && key.id() == identity.public_key.id();
    let own =
        trust.signers.iter().filter(|signer| is_own(&signer.key)).filter_map(|it| it.operator.as_deref());
    let at_hand = own
        .chain(trust.caches.iter().filter(|cache| cache.votes).map(|cache| cache.operator.as_str()))
        .collect();
    policy.rules().next().is_some_and(|rule| rule.smallest(&at_hand).is_some())
}

fn setting<'a>(about: &'a About, name: &str) -> &'a str {
    about.settings.get(name).map_or("", String::as_str)
}
