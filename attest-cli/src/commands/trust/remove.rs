//! Finding the keys that `trust remove` means.

use anyhow::{Result, bail};
use attest_node::reports::TrustReport;
use attest_protocol::{PublicKey, text};

use crate::args::public_key;

/// A key itself, or else all of an operator's, those of a cache's URL, or the one with that name.
pub(super) fn keys_named(trust: &TrustReport, typed: &str) -> Result<Vec<PublicKey>> {
    let typed = typed.trim();
    // A key that is here by a rotation goes with the one before it.
    let listed = || trust.signers.iter().filter(|signer| signer.predecessor.is_none());
    let signers = listed().filter(|it| it.operator.as_deref() == Some(typed)).map(|it| &it.key);
    let caches =
        trust.caches.iter().filter(|it| it.operator == typed || it.url == typed.trim_end_matches('/'));
    let of_party = distinct(signers.chain(caches.map(|it| &it.key)));
    let all = listed().map(|it| &it.key).chain(trust.caches.iter().map(|it| &it.key));
    match &distinct(all.filter(|key| key.name() == typed))[..] {
        _ if !of_party.is_empty() => Ok(of_party),
        [only] => Ok(vec![only.clone()]),
        [] if typed.contains(':') && !typed.contains("://") => Ok(vec![public_key(typed)?]),
        // It may be half of a secret key.
        [] if typed.ends_with('=') => {
            bail!("that is not a name, and a key is written as name:base64; see `attest trust list`")
        }
        [] => {
            bail!("no operator, key or cache is named `{}`; see `attest trust list`", text::one_line(typed))
        }
        several => bail!(
            "{} keys are named `{typed}`; name an operator or a whole key from `attest trust list`",
            several.len()
        ),
    }
}

fn distinct<'a>(keys: impl Iterator<Item = &'a PublicKey>) -> Vec<PublicKey> {
    let mut seen = std::collections::BTreeSet::new();
    keys.filter(|key| seen.insert(key.id())).cloned().collect()
}
