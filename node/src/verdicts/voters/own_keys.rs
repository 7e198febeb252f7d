//! Cache keys that must not vote, because they sign for a party that has a vote already: this node's
//! own, and those with which this machine's Nix signs what it builds. All of it blocks.

use std::path::Path;

use anyhow::{Result, ensure};
use attest_protocol::{
    KeyId, PublicKey, SecretKey,
    trust::{CacheSignature, CacheVoter, Policy},
};

use crate::{
    base::files::{self, Scratch},
    home::Home,
    nix::{Nix, Registered},
};

impl Home {
    /// The policy as it applies here: as on disk, without the votes of this machine's own cache keys.
    pub fn policy_in_force(&self) -> Result<Policy> {
        let mut policy = self.policy()?;
        if !policy.caches().is_empty() {
            let own = OwnKeys::find(self)?;
            let keys = Vec::from_iter(policy.caches().iter().map(|cache| cache.key.clone()));
            keys.iter().filter(|key| own.has(key)).for_each(|key| policy.bar_cache(key.id()));
        }
        Ok(policy)
    }

    /// Fails, with the reason, if a cache's key can have no vote here.
    pub fn may_vote(&self, key: &PublicKey) -> Result<()> {
        self.expect_open()?;
        let own = OwnKeys::find(self)?;
        ensure!(
            !key.name().ends_with(CacheVoter::NODE_SUFFIX) && own.node != key.id(),
            "{} is the cache key of an attest node, which only repeats the votes of others; to count that node's builds, run `attest trust add` with its public key",
            key.name()
        );
        ensure!(
            !own.has(key),
            "{} is in this machine's `secret-key-files`, so it signs this machine's own builds and would give them a second vote",
            key.name()
        );
        Ok(())
    }
}

struct OwnKeys {
    node: KeyId,
    read: Vec<KeyId>,
    /// A path that Nix has just built and signed, if it has keys that this user cannot read.
    signed: Option<Registered>,
}

impl OwnKeys {
    fn find(home: &Home) -> Result<Self> {
        let nix = Nix::new(home.config()?.nix.store.as_deref())?;
        let listed = nix.about()?.settings.remove("secret-key-files").unwrap_or_default();
        let key = |file: &str| Some(files::read_text(Path::new(file)).ok()?.parse::<SecretKey>().ok()?.id());
        let read: Vec<_> = listed.split_whitespace().map(key).collect();
        let probe = || {
            files::make_private(&home.data("work"))?;
            nix.build_nothing(Scratch::new(&home.data("work"))?.path())
        };
        let doubt = |error: &anyhow::Error| {
            tracing::warn!("cannot tell which keys are in `secret-key-files`: {error:#}")
        };
        let signed = read
            .contains(&None)
            .then(|| home.as_owner(probe))
            .and_then(|built| built.inspect_err(doubt).ok());
        Ok(Self { node: home.identity()?.cache_key.id(), read: read.into_iter().flatten().collect(), signed })
    }

    fn has(&self, key: &PublicKey) -> bool {
        let signed = |it: &Registered| CacheSignature::find(&it.info, None, &it.signatures, key).is_ok();
        self.node == key.id() || self.read.contains(&key.id()) || self.signed.as_ref().is_some_and(signed)
    }
}
