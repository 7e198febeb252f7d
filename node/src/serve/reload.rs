//! Following edits to `config.toml` and `policy.toml`. A broken file leaves the last good one in force.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Result;
use tokio::sync::Mutex;

use crate::{
    base::blocking,
    home::{Config, Home, Settings},
    logs::Logs,
    network::Network,
};

pub(crate) struct Reloader {
    home: Home,
    started_with: Arc<Config>,
    settings: Arc<Settings>,
    logs: Arc<Logs>,
    network: Network,
    /// `config.toml`, `added.toml`, the list of machines and `policy.toml`, and where that list is.
    files: Mutex<([Watched; 4], Option<PathBuf>)>,
}

#[derive(Default)]
struct Watched {
    /// `None` until the file has been read once.
    stamp: Option<Option<Stamp>>,
    problem: Option<String>,
}

type Stamp = (u64, u64, i64, i64);

impl Reloader {
    pub(crate) fn new(home: Home, settings: Arc<Settings>, logs: Arc<Logs>, network: Network) -> Self {
        let started_with = settings.config();
        logs.set_signer_disk(started_with.limits.signer_disk.0);
        Self { home, started_with, settings, logs, network, files: Mutex::default() }
    }

    /// Takes up whichever file has changed, and returns what is wrong with either.
    pub(crate) async fn reload(&self) -> Vec<String> {
        let ([config, added, machines, policy], listed) = &mut *self.files.lock().await;
        let has_changed = config.changed(&self.home.config_file()) | added.changed(&self.home.added_file());
        if has_changed {
            // The file is watched even while its mistake keeps the settings that name it out of force.
            *listed = self.home.named_machines_file();
        }
        if listed.as_ref().is_some_and(|file| machines.changed(file)) || has_changed {
            config.note(self.reload_config().await);
        }
        if policy.changed(&self.home.policy_file()) {
            let (home, logs) = (self.home.clone(), self.logs.clone());
            let read = blocking(move || home.policy_in_force().map(|policy| logs.set_policy(policy))).await;
            policy.note(read.map_err(|error| stays(&error, "policy")).and_then(|set| set));
        }
        [config, policy].into_iter().filter_map(|file| file.problem.clone()).collect()
    }

    /// As [`Self::reload`], also for files that look unchanged.
    pub(crate) async fn reread(&self) -> Vec<String> {
        self.files.lock().await.0.iter_mut().for_each(|file| file.stamp = None);
        self.reload().await
    }

    async fn reload_config(&self) -> Result<()> {
        let config = Arc::new(self.home.config().map_err(|error| stays(&error, "config"))?);
        self.settings.replace(config.clone());
        self.logs.set_signer_disk(config.limits.signer_disk.0);
        self.network.configure(config.network.peers.nodes()).await;
        match self.started_with.needs_restart(&config) {
            Some(setting) => anyhow::bail!("`{setting}` has changed; restart the node to take it up"),
            None => Ok(()),
        }
    }
}

fn stays(error: &anyhow::Error, what: &str) -> anyhow::Error {
    anyhow::anyhow!("{error:#}; the last good {what} stays in force")
}

impl Watched {
    fn changed(&mut self, path: &Path) -> bool {
        let stamp =
            fs::metadata(path).ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        self.stamp.replace(stamp) != Some(stamp)
    }

    fn note(&mut self, outcome: Result<()>) {
        self.problem = outcome.err().map(|error| format!("{error:#}"));
        self.problem.iter().for_each(|problem| tracing::error!("{problem}"));
    }
}
