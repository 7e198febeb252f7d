//! The logins that were given in caches' URLs. The settings files are open to others, so they are kept in
//! `keys/logins.toml`.

use anyhow::Result;
use attest_protocol::text;
use serde::Deserialize;
use toml_edit::Array;

use super::{Home, cache_url::CacheUrl};
use crate::base::files;

const FILE: &str = "logins.toml";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Logins {
    #[serde(rename = "version")]
    _version: Option<u32>,
    urls: Vec<CacheUrl>,
}

impl Home {
    /// A cache's URL with its saved login, unless it has one of its own.
    pub(crate) fn with_login(&self, cache: &CacheUrl) -> CacheUrl {
        let saved = self.logins().inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default();
        saved.into_iter().find(|url| url == cache && !cache.has_login()).unwrap_or_else(|| cache.clone())
    }

    /// Saves the logins among `given`, and forgets those of caches that the settings no longer name. The
    /// caller holds the lock on edits.
    pub(crate) fn save_logins(&self, given: &[CacheUrl]) -> Result<()> {
        let (mut urls, given) = (self.logins()?, Vec::from_iter(given.iter().filter(|url| url.has_login())));
        if urls.is_empty() && given.is_empty() {
            return Ok(());
        }
        urls.retain(|url| !given.contains(&url));
        urls.extend(given.into_iter().cloned());
        if let (Ok(config), Ok(policy)) = (self.config(), self.policy()) {
            let voters = Vec::from_iter(
                policy.caches().iter().filter_map(|it| CacheUrl::try_from(it.url.clone()).ok()),
            );
            let listed = [config.network.peers.hosts(), config.cache.mirrors].concat();
            urls.retain(|url| voters.contains(url) || listed.contains(url));
        }
        let text = format!("version = 1\nurls = {}\n", Array::from_iter(urls.iter().map(CacheUrl::reveal)));
        files::replace(&self.key_file(FILE), text.as_bytes(), 0o600)
    }

    fn logins(&self) -> Result<Vec<CacheUrl>> {
        let file = self.key_file(FILE);
        if !file.exists() {
            return Ok(Vec::new());
        }
        Ok(text::parse_toml::<Logins>(&files::read_text(&file)?)
            .map_err(|error| files::locate(&file, &error))?
            .urls)
    }
}
