//! The `config.toml` that is in force in a running node.

use std::sync::Arc;

use parking_lot::RwLock;

use super::config::Config;

/// Parts of the node read it each time, so an edit holds at once.
pub(crate) struct Settings(RwLock<Arc<Config>>);

impl Settings {
    pub(crate) fn new(config: Config) -> Self {
        Self(RwLock::new(Arc::new(config)))
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.0.read().clone()
    }

    pub(crate) fn replace(&self, config: Arc<Config>) {
        *self.0.write() = config;
    }
}
