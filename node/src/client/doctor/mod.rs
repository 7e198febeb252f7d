//! Looking for what stands between a home and a trusted substitution. It changes no setting.

mod findings;
mod route;
mod settings;

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Result, bail};
use attest_protocol::{PublicKey, sync::Doubt, trust::Policy};
use bytesize::ByteSize;

pub use self::findings::{Diagnosis, Severity};
use self::{findings::Findings, settings::setting};
use super::{Client, NotRunning};
use crate::{
    calls::{self, NodeStatus},
    home::{Config, Home, Identity},
    nix::Nix,
    verdicts::{SignerStatus, TrustReport},
};

/// Free bytes below which a disk is a problem, and a worry.
const FREE: (u64, u64) = (256 << 20, 4 << 30);

impl Client {
    /// Checks the home, Nix and the node, which need not be running.
    pub fn doctor(&self) -> Result<Vec<Diagnosis>> {
        self.home.expect_made()?;
        let mut findings = Findings::default();
        let (status, is_closed) = (self.status(), self.home.is_closed());
        // Another user than the owner learns everything from the node.
        if let Some(error) = status.as_ref().err().filter(|_| is_closed) {
            findings.stopped(&self.home, error);
            return Ok(findings.0);
        }
        let read = || {
            anyhow::Ok((
                self.config()?,
                self.identity()?,
                (!is_closed).then(|| self.home.policy()).transpose()?,
            ))
        };
        let (config, identity, policy) = match read() {
            Ok(read) => read,
            Err(error) => {
                findings.problem("home", format!("{error:#}"), "correct that file, then run this again");
                return Ok(findings.0);
            }
        };
        findings.keys(&self.home.key_files(&config));
        policy.iter().for_each(|policy| findings.logins(&self.home, &config, policy));
        let trust = match (&status, &policy) {
            (Ok(status), _) => status.trust.clone(),
            (Err(_), Some(policy)) => TrustReport::of_policy(policy.clone())?,
            (Err(error), None) => bail!("{error:#}"),
        };
        // Such a node installs nothing, so it needs no quorum and no lines in nix.conf.
        let only_builds = config.builder.enabled
            && trust.caches.is_empty()
            && trust.signers.iter().all(|signer| signer.operator.is_none());
        let needs_peers = policy.map(|policy| !stands_alone(&policy, &trust, &identity, &config));
        let nix = Nix::new(config.nix.store.as_deref()).and_then(|nix| Ok((nix.about()?, nix)));
        match &nix {
            Ok((about, nix)) => {
                let store = config.nix.store.as_deref().unwrap_or(setting(about, "store"));
                findings.version(about);
                let (has_store, about) =
                    (findings.store(nix, store), findings.in_force(about.clone(), store));
                let builds = status.as_ref().is_ok_and(|status| status.builder.is_some()) && !is_closed;
                findings.sandbox(&about, &config, builds.then(|| self.call(calls::CheckSandbox)));
                if !only_builds {
                    findings.substituters(&about, &identity);
                }
                if status.is_ok()
                    && let Err(error) = findings.route(self, nix, &identity, has_store && !only_builds)
                {
                    findings.problem("node", format!("{error:#}"), "see the node's log");
                }
            }
            Err(error)
                if findings.is_daemons_fault(error, config.nix.store.as_deref().unwrap_or_default()) => {}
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
            Err(error) => findings.stopped(&self.home, error),
        }
        findings.quorum(&trust, &identity, only_builds);
        findings.disk(
            "the home",
            self.home.path(),
            "free some, or lower `builder.keep` and the cache's budget",
        );
        if let Ok((_, nix)) = &nix {
            findings.disk("the Nix store", nix.folder(), "run `nix-collect-garbage`");
        }
        Ok(findings.0)
    }
}

impl Findings {
    fn stopped(&mut self, home: &Home, error: &anyhow::Error) {
        if error.is::<NotRunning>() {
            let start = home.restart_command().unwrap_or("attest node".into());
            self.problem("node", "it is not running", format!("start it with `{start}`"));
        } else {
            self.problem("node", format!("{error:#}"), "see the node's log");
        }
    }

    /// Commands keep logins out of these files, and an editor does not.
    fn logins(&mut self, home: &Home, config: &Config, policy: &Policy) {
        let in_config = config.cache.mirrors.iter().any(|url| url.login().is_some());
        let in_policy = policy.caches().iter().any(|cache| crate::home::hide_login(&cache.url) != cache.url);
        self.keys(&Vec::from_iter(
            in_config.then(|| home.config_file()).into_iter().chain(in_policy.then(|| home.policy_file())),
        ));
    }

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

    /// Only the owner can tell whether it `needs_peers`.
    fn node(
        &mut self,
        status: &NodeStatus,
        config: &Config,
        needs_peers: Option<bool>,
        of_settings: Vec<String>,
    ) {
        if status.problems.is_empty() && of_settings.is_empty() {
            self.ok("node", "it is running");
        }
        for problem in status.problems.iter().chain(&of_settings) {
            let (finding, fix) = problem.rsplit_once("; ").unwrap_or((problem, "see `attest status`"));
            // A catch-up ends by itself.
            let is_behind = |it: &SignerStatus| {
                it.set_aside == Some(Doubt::Behind) && it.set_aside_problem().as_ref() == Some(problem)
            };
            let is_passing =
                status.peers.iter().any(|peer| peer.connected) && status.trust.signers.iter().any(is_behind);
            self.note(
                "node",
                if is_passing { Severity::Warning } else { Severity::Problem },
                finding,
                Some(fix.into()),
            );
        }
        let connected = status.peers.iter().filter(|peer| peer.connected).count();
        if connected > 0 {
            self.ok("peers", format!("{connected} connected"));
        } else if status.peers.is_empty() && needs_peers.is_none() {
            self.ok("peers", "none");
        } else if config.network.peers.0.is_empty() && needs_peers == Some(false) {
            self.ok("peers", "none, and this node's own builds and its caches make a quorum");
        } else if status.peers.is_empty() {
            self.problem(
                "peers",
                "none is connected",
                "run `attest invite --pair` on a builder, and then here the command that it prints",
            );
        }
        // The node names a host of published logs among its own problems.
        for peer in status.peers.iter().filter(|peer| !peer.connected && !peer.address.contains("://")) {
            let finding = format!("{}: {}", peer.address, peer.problem.as_deref().unwrap_or("no answer yet"));
            let fix = format!(
                "start that node and open its port, or drop it with `attest peer remove {}`",
                peer.address
            );
            self.note(
                "peers",
                if connected > 0 { Severity::Warning } else { Severity::Problem },
                finding,
                Some(fix),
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
                None if rule.operators.is_empty() => self.problem(
                    "quorum",
                    "this node trusts nobody, so it accepts nothing",
                    trust.remedy(rule),
                ),
                None => {
                    self.problem("quorum", format!("{needs}, which cannot be reached"), trust.remedy(rule))
                }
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
