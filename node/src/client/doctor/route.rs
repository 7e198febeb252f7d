//! Trying the real route: Nix installs a made-up path from the node, through the daemon if there is one.

use std::time::Duration;

use anyhow::Result;
use attest_protocol::nix::{Digest, StorePath};

use super::{
    findings::{Findings, Severity},
    settings::IN_NIX_CONF,
};
use crate::{
    calls,
    client::{Client, setup::nix_settings},
    home::Identity,
    nix::Nix,
    upstream::proxy,
};

/// Nix tries a cache that does not answer several times.
const WITHIN: Duration = Duration::from_secs(45);
/// The findings on Nix's settings that the route settles.
const FROM_SETTINGS: [&str; 2] = ["substituter", "cache key"];
const DAEMON_FIX: &str = "start it with `sudo systemctl start nix-daemon.socket`; on Debian, a user must also be in the group nix-users";

impl Findings {
    /// Whether this user's Nix can use the store.
    pub(super) fn store(&mut self, nix: &Nix, store: &str) -> bool {
        let asked =
            StorePath::new(Digest([0; 20]), "any").map_err(Into::into).and_then(|path| nix.missing(&[path]));
        match (&asked, nix_settings::is_through_daemon(store)) {
            (Ok(_), true) => self.ok("daemon", "it answers"),
            (Ok(_), false) => {}
            (Err(error), true) => {
                self.problem("daemon", format!("it is out of reach: {error:#}"), DAEMON_FIX)
            }
            (Err(error), false) => {
                self.problem("store", format!("{error:#}"), "make `nix-store --verify` work for this user")
            }
        }
        asked.is_ok()
    }

    /// Reports an error of asking Nix about itself, if it is the daemon's. Nix may look for the daemon even then.
    pub(super) fn is_daemons_fault(&mut self, error: &anyhow::Error, store: &str) -> bool {
        let error = format!("{error:#}");
        let is_daemons = ["socket", "big-lock", "daemon"].iter().any(|word| error.contains(word))
            && nix_settings::is_through_daemon(store);
        if is_daemons {
            self.problem("daemon", format!("it is out of reach: {error}"), DAEMON_FIX);
        }
        is_daemons
    }

    /// The node must be running. Unless it `installs`, only its own way to the store is tried.
    pub(super) fn route(
        &mut self,
        client: &Client,
        nix: &Nix,
        identity: &Identity,
        installs: bool,
    ) -> Result<()> {
        let probe = client.call(calls::NewProbe)?;
        if let Some(problem) = probe.store_problem {
            self.problem("daemon", format!("the node cannot use the store: {problem}"), DAEMON_FIX);
        }
        if !installs {
            return Ok(());
        }
        let url = format!("http://{}", identity.http);
        let installed = nix.install_within(&probe.path, WITHIN);
        let is_doubted = |found: &super::Diagnosis| {
            FROM_SETTINGS.contains(&found.check) && found.severity == Severity::Problem
        };
        let Err(error) = installed else {
            // A daemon may have other settings than those that can be read from here.
            self.0.retain(|found| !is_doubted(found));
            self.ok("route", format!("Nix has installed a test path from {url}"));
            return Ok(());
        };
        let was_asked = client.call(calls::WasProbed(probe.path))?;
        if self.0.iter().any(is_doubted) {
            return Ok(());
        }
        let host = identity.http.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']));
        let restart = "if there is a Nix daemon, restart it, since it reads nix.conf only as it starts";
        let (finding, fix) = match url.parse().ok().and_then(|url| proxy::for_url(&url)) {
            _ if was_asked => (
                format!("Nix asks the node, and does not take its test path: {error:#}"),
                format!(
                    "{restart}; it needs `extra-trusted-public-keys = {}` {IN_NIX_CONF}",
                    identity.cache_key
                ),
            ),
            Some((variable, _)) => (
                format!("Nix's questions go to the proxy in `{variable}`, and do not reach {url}"),
                format!(
                    "add {host} to `no_proxy`, also in the environment of the Nix daemon if there is one"
                ),
            ),
            None => (
                format!("Nix's questions do not reach {url}: {error:#}"),
                format!("{restart}; if it has a proxy, add {host} to `no_proxy` in its environment"),
            ),
        };
        self.problem("route", finding, fix);
        Ok(())
    }
}
