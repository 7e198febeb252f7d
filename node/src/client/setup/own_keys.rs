//! Telling which of Nix's keys may not vote, before there is a home to ask.

use std::path::Path;

use anyhow::{Result, ensure};
use attest_protocol::{PublicKey, SecretKey, trust::CacheVoter};

use super::nix_settings::Settings;
use crate::{
    base::files,
    home::{Home, Init},
};

/// Fails, with the reason, if a key repeats the word of a party that has a vote already.
pub(super) fn may_vote(key: &PublicKey, of_machine: &Settings, store: &str) -> Result<()> {
    let read = |file: &str| files::read_text(Path::new(file)).ok()?.parse::<SecretKey>().ok();
    let secrets = Vec::from_iter(of_machine.list("secret-key-files").into_iter().map(read));
    ensure!(!key.name().ends_with(CacheVoter::NODE_SUFFIX), "it is the cache key of an attest node");
    ensure!(
        secrets.iter().flatten().all(|secret| secret.id() != key.id()),
        "it is in this machine's `secret-key-files`, and would give its builds a second vote"
    );
    if secrets.iter().all(Option::is_some) || rustix::process::geteuid().is_root() {
        return Ok(());
    }
    // A home learns of the keys that only root can read by having Nix sign something.
    let folder = tempfile::tempdir()?;
    let (home, nix_store) = (Home::new(Some(folder.path()))?, Some(store.to_owned()));
    home.init(&Init { name: "probe".into(), nix_store, ..Init::default() })?;
    home.may_vote(key)
}
