//! Forgetting what was worked out for paths that Nix has collected, or that are no longer accepted.

use std::{sync::Arc, time::Duration};

use anyhow::Result;

use super::catalog::Catalog;
use crate::{aliases, base::blocking, contents, home::Home, logs::Logs, nix::Nix};

/// How often what is known of collected paths is forgotten.
const SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

pub(crate) struct Sweeper {
    pub home: Home,
    pub nix: Nix,
    pub logs: Arc<Logs>,
    pub catalog: Arc<Catalog>,
}

impl Sweeper {
    /// Sweeps now and then, for as long as the node runs.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let this = self.clone();
            if let Err(error) = blocking(move || this.sweep()).await {
                tracing::warn!("{error:#}");
            }
        }
    }

    /// Blocks.
    pub(crate) fn sweep(&self) -> Result<()> {
        contents::forget_collected(&self.nix, self.logs.db())?;
        aliases::forget_collected(&self.home, &self.nix)?;
        self.catalog.forget_outdated()
    }
}
