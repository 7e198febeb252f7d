//! A node's home: `config.toml`, `policy.toml`, `keys/` and `data/`.

mod added;
mod address;
mod cache_url;
pub(crate) mod comments;
pub(crate) mod config;
mod destination;
mod dialable;
mod edit;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod hours;
mod init;
mod keys;
mod logins;
mod machines;
mod owner;
pub(crate) mod pairing;
mod peer_list;
mod settings;
mod sign_mark;
mod store_uri;
mod values;

use std::{
    env,
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{PublicKey, trust::Policy};
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    address::{Address, Scope},
    cache_url::{CacheUrl, hide_login, priority_in},
    config::Config,
    destination::{Destination, S3},
    dialable::dialable,
    edit::unchanged,
    init::host_name,
    keys::Keys,
    machines::Machine,
    owner::leave_roots_folders,
    peer_list::PeerName,
    settings::Settings,
    sign_mark::SignMark,
    store_uri::{is_relative_folder, rootless_store, store_folder},
    values::Keep,
};
pub use self::{edit::Edit, init::Init};
use crate::base::files;

/// The folder that holds all of one node.
#[derive(Debug, Clone)]
pub struct Home(PathBuf);

/// What others need to know of a node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Identity {
    /// The name given at `init`.
    pub name: String,
    /// The key that signs its log and its requests.
    pub public_key: PublicKey,
    /// The key that signs narinfo for the local Nix.
    pub cache_key: PublicKey,
    /// Multiaddrs that peers can dial.
    pub addresses: Vec<String>,
    /// Where its binary cache listens.
    pub http: String,
}

impl Home {
    /// The given folder, or else `attest` in the XDG data folder. It need not exist yet.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let usual = || Some(files::user_folder("XDG_DATA_HOME", ".local/share")?.join("attest"));
        let folder = folder.map(Path::to_owned).or_else(usual);
        let folder = folder.context("HOME is not set; name a folder with --home or ATTEST_HOME")?;
        Ok(Self(std::path::absolute(folder).context("the home's path is empty")?))
    }

    /// As [`Self::new`], but a user who names no home and has none gets that of the machine's service, if there is one.
    pub fn find(folder: Option<&Path>) -> Result<Self> {
        let (own, system) = (Self::new(folder), Self::system());
        let is_made = |home: &Self| home.expect_made().is_ok();
        if folder.is_none() && !own.as_ref().is_ok_and(is_made) && is_made(&system) {
            Ok(system)
        } else {
            own
        }
    }

    /// Whether it is the home of the machine's service.
    pub(crate) fn is_system(&self) -> bool {
        self.0 == Self::system().0
    }

    fn system() -> Self {
        Self(env::var_os("ATTEST_SYSTEM_HOME").map_or("/var/lib/attest".into(), PathBuf::from))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The node's name, keys and addresses.
    pub fn identity(&self) -> Result<Identity> {
        self.identity_under(&self.config()?)
    }

    pub(crate) fn identity_under(&self, config: &Config) -> Result<Identity> {
        let keys = Keys::load_under(self, config)?;
        let public_key = keys.signing.public();
        Ok(Identity {
            name: public_key.name().to_owned(),
            public_key,
            cache_key: keys.cache.public(),
            addresses: dialable(config, keys.peer_id()).iter().map(ToString::to_string).collect(),
            http: config.http.listen.to_string(),
        })
    }

    /// The policy as it is on disk.
    pub fn policy(&self) -> Result<Policy> {
        self.expect_made()?;
        read_policy(&self.policy_file())
    }

    pub(crate) fn config(&self) -> Result<Config> {
        self.expect_made()?;
        let path = self.config_file();
        let mut config =
            Config::parse(&files::read_text(&path)?).map_err(|error| files::locate(&path, &error))?;
        config.builder.farm =
            self.machines_file(&config).map_or(Ok(Vec::new()), |file| machines::read(&file))?;
        self.complete(config)
    }

    /// The file that `builder.machines` names, whatever it holds.
    pub(crate) fn named_machines_file(&self) -> Option<PathBuf> {
        self.machines_file(&Config::parse(&files::read_text(&self.config_file()).ok()?).ok()?)
    }

    /// Nix's own `builders` names a file after an `@`, so that may stand here too.
    fn machines_file(&self, config: &Config) -> Option<PathBuf> {
        Some(self.0.join(config.builder.machines.as_ref()?.trim().trim_start_matches('@')))
    }

    pub(crate) fn expect_made(&self) -> Result<()> {
        let made =
            |path: PathBuf| path.try_exists().with_context(|| format!("cannot read {}", path.display()));
        ensure!(
            made(self.config_file())? || made(self.0.join("keys"))?,
            "there is no attest home at {}; `attest setup` makes one and starts its node, `attest init --name {}` only makes one, and --home names another",
            self.0.display(),
            host_name()
        );
        Ok(())
    }

    pub(crate) fn config_file(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub(crate) fn policy_file(&self) -> PathBuf {
        self.0.join("policy.toml")
    }

    /// Where Nix's hooks leave the names of derivations.
    pub(crate) fn spool(&self) -> PathBuf {
        self.path().join("spool")
    }

    /// A file or folder under `data/`.
    pub(crate) fn data(&self, name: &str) -> PathBuf {
        self.0.join("data").join(name)
    }

    /// Claims the home's data for this process, until the file is dropped.
    pub(crate) fn lock(&self) -> Result<File> {
        self.expect_made()?;
        files::make_private(&self.data(""))?;
        let path = self.data("lock");
        let file = File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => bail!(
                "a node is already running on {}; stop it, or give this one another --home",
                self.0.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {}", path.display())),
        }
    }
}

/// Reads and checks a policy file.
pub fn read_policy(path: &Path) -> Result<Policy> {
    Policy::parse(&files::read_text(path)?).map_err(|error| files::locate(path, &error))
}
