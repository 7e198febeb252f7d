//! Telling a binary cache's key from one that signs a log. They look alike, and the wrong one just never votes.

use anyhow::{Result, bail};
use attest_protocol::{PublicKey, trust::CacheVoter};

use crate::{home::Home, nix::Nix, verdicts::TrustReport};

/// Fails if the name alone shows that it is a cache's.
pub(super) fn refuse_by_name(key: &PublicKey) -> Result<()> {
    let name = key.name();
    if let Some(node) = name.strip_suffix(CacheVoter::NODE_SUFFIX) {
        bail!(
            "{name} is the cache key of {node}, which only Nix needs; take the line `public key` from `attest id` there"
        );
    }
    let host = name.rsplit_once('-').map_or(name, |(host, _)| host);
    if host == "cache.nixos.org" || host.ends_with(".cachix.org") {
        bail!(
            "{name} is the key of a binary cache, and signs no builds; to count that cache, run `attest trust cache https://{host} {key}`"
        );
    }
    Ok(())
}

impl Home {
    /// Fails if a key that is meant to sign builds or requests is known here as a binary cache's.
    pub fn expect_signing_key(&self, key: &PublicKey) -> Result<()> {
        refuse_by_name(key)?;
        // A broken policy is for the edit to report.
        let trust = self.policy().and_then(TrustReport::of_policy).ok();
        if trust.iter().flat_map(|trust| &trust.signers).any(|signer| signer.key.id() == key.id()) {
            return Ok(());
        }
        let (name, way_out) = (key.name(), "if a node signs with it too, repeat this with --force");
        if let Some(cache) = trust.iter().flat_map(|trust| &trust.caches).find(|it| it.key.id() == key.id()) {
            bail!("{name} is the key of the cache {}, which counts already; {way_out}", cache.url);
        }
        // Starting Nix takes a moment, so it is asked only about a name like those of its keys.
        let is_numbered = name.rsplit_once('-').is_some_and(|(_, number)| number.parse::<u32>().is_ok());
        let listed = || Nix::new(Some("auto")).ok()?.settings().ok()?.remove("trusted-public-keys");
        if (is_numbered || name.contains('.'))
            && listed().is_some_and(|keys| keys.contains(&key.id().to_string()))
        {
            bail!(
                "{name} is among Nix's `trusted-public-keys`, so it is a binary cache's; `attest trust cache URL {key}` counts that cache, and {way_out}"
            );
        }
        Ok(())
    }
}
