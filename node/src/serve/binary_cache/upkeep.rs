//! Keeping the narinfo and NAR caches within their settings.

use std::{sync::Arc, time::Duration};

use super::BinaryCache;
use crate::{base::blocking, calls::Caches};

/// How often settings, free space and idleness are looked at.
pub(super) const ROUND: Duration = Duration::from_secs(1);

impl BinaryCache {
    pub(crate) fn stats(&self) -> Caches {
        Caches { narinfo: self.replies.lock().stats(), nar: self.parts.nars.stats() }
    }

    /// Takes up the current settings. Blocks.
    pub(crate) fn configure(&self) {
        let config = &self.parts.settings.config().cache;
        self.replies.lock().configure(config.narinfo_budget, config.narinfo_threshold.get());
        self.parts.nars.configure(config);
    }

    pub(crate) fn reset(&self) {
        self.replies.lock().reset();
        self.parts.nars.reset();
    }

    /// Evicts what has gone cold. With `unproven`, also what has not been used since it entered.
    pub(crate) fn sweep(&self, unproven: bool) {
        let age = self.parts.settings.config().cache.cold_after;
        self.replies.lock().sweep(age, unproven);
        self.parts.nars.sweep(age, unproven);
    }

    pub(super) async fn keep_up(self: Arc<Self>) {
        let mut last = None;
        loop {
            tokio::time::sleep(ROUND).await;
            let this = self.clone();
            last = blocking(move || {
                this.configure();
                this.parts.nars.tidy();
                let Caches { narinfo, nar } = this.stats();
                let requests = Some(narinfo.hits + narinfo.misses + nar.hits + nar.misses);
                if requests == last {
                    this.sweep(false);
                }
                requests
            })
            .await;
        }
    }
}
