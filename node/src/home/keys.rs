//! The three secret keys, each in the format of Nix's secret key files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::SecretKey;
use libp2p::{PeerId, identity::Keypair};

use super::{Home, config::Config};
use crate::base::{files, random};

const SIGNING: &str = "signing.key";
/// The successor of the signing key, while a rotation is under way.
const NEXT: &str = "signing.next";
const RETIRED: &str = "retired-";

pub(crate) struct Keys {
    pub signing: SecretKey,
    pub network: Keypair,
    pub cache: SecretKey,
}

impl Keys {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        Self::load_under(home, &home.config()?)
    }

    pub(super) fn load_under(home: &Home, config: &Config) -> Result<Self> {
        let [signing, network, cache] = home.key_files(config).map(|path| read_key(&path));
        Ok(Self { signing: signing?, network: Keypair::ed25519_from_bytes(network?.seed())?, cache: cache? })
    }

    pub(crate) fn peer_id(&self) -> PeerId {
        self.network.public().to_peer_id()
    }

    /// New keys, each with the name of its file.
    pub(super) fn generate(name: &str) -> Result<[(&'static str, SecretKey); 3]> {
        let suffix = attest_protocol::trust::CacheVoter::NODE_SUFFIX;
        ensure!(!name.ends_with(suffix), "this name cannot be used: only a cache key's ends in `{suffix}`");
        let key = |suffix| {
            SecretKey::from_seed(&format!("{name}{suffix}"), random()?)
                .map_err(|error| anyhow!("this name cannot be used: {error}"))
        };
        Ok([(SIGNING, key("")?), ("network.key", key("-network")?), ("cache.key", key("-attest-cache")?)])
    }
}

impl Home {
    /// Where the signing, network and cache keys are.
    pub(crate) fn key_files(&self, config: &Config) -> [PathBuf; 3] {
        let keys = &config.keys;
        [(&keys.signing, SIGNING), (&keys.network, "network.key"), (&keys.cache, "cache.key")]
            .map(|(set, name)| set.as_ref().map_or_else(|| self.key_file(name), |path| self.0.join(path)))
    }

    /// A signing key from outside may have a log that this home has never seen. Unless it has
    /// signed here, the mark of a new home goes, so that the node waits as a restored one does.
    pub(crate) fn doubt_foreign_key(&self, config: &Config, key: &SecretKey) -> Result<()> {
        let mark = self.data("signed");
        let is_of_another = |text: String| !text.contains(&key.id().to_string());
        if config.keys.signing.is_some() && files::read_text(&mark).is_ok_and(is_of_another) {
            fs::remove_file(&mark).with_context(|| format!("cannot remove {}", mark.display()))?;
        }
        Ok(())
    }

    /// Signing keys that this node rotated away from. Their logs are still its own.
    pub(crate) fn retired_keys(&self) -> Result<Vec<SecretKey>> {
        let entries = fs::read_dir(self.key_file("")).context("cannot list the keys")?;
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        names.filter(|name| name.starts_with(RETIRED)).map(|name| self.read_key(&name)).collect()
    }

    /// The successor that a rotation has made and not yet put in place.
    pub(crate) fn next_key(&self) -> Result<Option<SecretKey>> {
        self.key_file(NEXT).exists().then(|| self.read_key(NEXT)).transpose()
    }

    /// Saves a successor, which must be on disk before any entry names it.
    pub(crate) fn begin_rotation(&self, name: &str) -> Result<SecretKey> {
        ensure!(
            self.config()?.keys.signing.is_none(),
            "attest cannot replace the file in `keys.signing`; copy it to keys/signing.key and drop the setting first"
        );
        let key = SecretKey::from_seed(name, random()?)?;
        self.write_key(NEXT, &key).map(|()| key)
    }

    /// Puts the successor in place. Repeating this after a crash does no harm.
    pub(crate) fn finish_rotation(&self, old: &SecretKey) -> Result<()> {
        self.write_key(&format!("{RETIRED}{}.key", hex::encode(&old.id().0[..8])), old)?;
        fs::rename(self.key_file(NEXT), self.key_file(SIGNING))
            .and_then(|()| fs::File::open(self.key_file(""))?.sync_all())
            .context("cannot put the new signing key in place")
    }

    pub(super) fn write_key(&self, file: &str, key: &SecretKey) -> Result<()> {
        files::replace(&self.key_file(file), format!("{}\n", key.reveal()).as_bytes(), 0o600)
    }

    pub(super) fn key_file(&self, file: &str) -> PathBuf {
        self.0.join("keys").join(file)
    }

    fn read_key(&self, file: &str) -> Result<SecretKey> {
        read_key(&self.key_file(file))
    }
}

fn read_key(path: &Path) -> Result<SecretKey> {
    let key = files::read_text(path)?.parse();
    key.map_err(|error| anyhow!("{} is damaged ({error}); restore it from a backup", path.display()))
}
