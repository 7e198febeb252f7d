//! The Nix driver: the only module that starts Nix. All calls block.
//!
//! It leans on `nix-store`, whose flags and output are alike from 2.8 to today. Work that calls Nix often
//! keeps it running, in a [`session`].

mod build;
pub(crate) mod changes;
mod children;
mod evaluate;
mod fault;
#[cfg(test)]
mod forms;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod import;
mod listing;
mod printed;
mod probe;
mod process;
mod query;
mod remote;
mod session;
pub(crate) mod tree;

use std::{
    collections::BTreeMap,
    num::NonZeroU16,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use anyhow::Result;
use attest_protocol::nix::{Derivation, STORE_DIR, StorePath};

pub use self::evaluate::EvalOptions;
use self::{build::Tap, children::Children, session::Sessions};
pub(crate) use self::{
    build::{Mode, Ran},
    evaluate::{Choice, Evaluator, Label, Locked, Member, Nesting, Source, Walk, Walked, is_nixs_error},
    fault::{is_machine_fault, lacked_space},
    import::Spool,
    listing::Listing,
    printed::Registered,
    probe::PROBE,
    remote::Remote,
    session::SESSION_LIFE,
};
use crate::{
    base::{files, limits},
    home::{Destination, is_relative_folder, leave_roots_folders, rootless_store, store_folder},
};

/// The variables from which Nix takes its proxy.
pub(crate) const PROXY_VARIABLES: [&str; 7] =
    ["http_proxy", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "no_proxy", "NO_PROXY"];

/// The variable that holds the key of a CI job.
pub(crate) const KEY_VARIABLE: &str = "ATTEST_KEY";
const CREDENTIALS: [&str; 4] = [
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
];

/// One Nix store, with the caller's Nix settings.
#[derive(Debug, Clone)]
pub(crate) struct Nix {
    uri: Option<String>,
    /// Where the files of `/nix/store` really are.
    folder: PathBuf,
    /// Settings that every command gets, over those of `nix.conf`.
    options: Vec<(&'static str, String)>,
    children: Children,
    sessions: Option<Arc<Sessions>>,
    tap: Option<Tap>,
    hides_credentials: bool,
    /// The cores that each build may use, where that is not left to `nix.conf`.
    cores: Option<NonZeroU16>,
    /// For a store on another machine, the folder with the socket of the connection to it.
    connection: Option<PathBuf>,
    /// What the user has given for evaluations.
    arguments: EvalOptions,
}

/// What the installed Nix says of itself.
#[derive(Debug, Clone)]
pub(crate) struct About {
    pub version: String,
    pub settings: BTreeMap<String, String>,
}

impl Nix {
    /// The store at `uri`, or else the one that Nix's settings name.
    pub(crate) fn new(uri: Option<&str>) -> Result<Self> {
        let mut nix = Self {
            uri: None,
            folder: STORE_DIR.into(),
            options: Vec::new(),
            children: Children::default(),
            sessions: None,
            tap: None,
            hides_credentials: false,
            cores: None,
            connection: None,
            arguments: EvalOptions::default(),
        };
        let named = match uri {
            Some(uri) if is_relative_folder(uri) => std::path::absolute(uri)?.to_string_lossy().into_owned(),
            Some(uri) => uri.to_owned(),
            None => nix.settings()?.remove("store").unwrap_or_default(),
        };
        let rootless = matches!(named.as_str(), "" | "auto").then(rootless_store).flatten();
        nix.folder = store_folder(rootless.as_ref().unwrap_or(&named))?;
        nix.uri = rootless.or(uri.map(|_| named));
        Ok(nix)
    }

    /// A private store in `folder`, whose processes stop with this one's.
    ///
    /// It reads the machine's `nix.conf`, and needs its `sandbox-paths` and `pre-build-hook`, which shape
    /// a build. The keys, the other hooks, the build folder and the control groups there are the main
    /// store's, and may be root's. `min-free` would have Nix collect the inputs, which nothing roots.
    pub(crate) fn scratch(&self, folder: &Path) -> Self {
        // Older Nix does not make it. If this fails, so does the build, and Nix says why.
        drop(files::make_private(&folder.join("builds")));
        self.private(folder)
    }

    /// The same, also in a folder of another machine.
    fn private(&self, folder: &Path) -> Self {
        let (uri, builds) = (Some(folder.to_string_lossy().into_owned()), folder.join("builds"));
        let options = [
            ("secret-key-files", ""),
            ("post-build-hook", ""),
            ("diff-hook", ""),
            ("run-diff-hook", "false"),
            ("build-dir", &builds.to_string_lossy()),
            ("use-cgroups", "false"),
            ("min-free", "0"),
        ]
        .map(|(name, value)| (name, value.to_owned()));
        Self { uri, folder: folder.join("nix/store"), options: options.into(), ..self.clone() }
    }

    /// The same store, with one more setting for every command.
    pub(crate) fn with_option(&self, name: &'static str, value: &str) -> Self {
        let mut nix = self.clone();
        nix.options.push((name, value.to_owned()));
        nix
    }

    /// Keeps the credentials for a bucket from evaluations and builds, if a log is published in one.
    pub(crate) fn beside_log(self, place: Option<&Destination>) -> Self {
        Self { hides_credentials: matches!(place, Some(Destination::S3(_))), ..self }
    }

    pub(crate) fn with_cores(self, cores: Option<NonZeroU16>) -> Self {
        Self { cores, ..self }
    }

    /// The same store, for which Nix does not ask the stopped node at `address`. Waiting for it costs
    /// seconds each time, and Nix 2.8 gives up on it even with `fallback`.
    pub(crate) fn without_substituter(mut self, address: &str) -> Result<Self> {
        let listed = self.settings()?.remove("substituters").unwrap_or_default();
        let others = Vec::from_iter(listed.split_whitespace().filter(|url| !is_url_of(url, address)));
        if others.len() < listed.split_whitespace().count() {
            self.options.push(("substituters", others.join(" ")));
        }
        Ok(self)
    }

    pub(crate) fn about(&self) -> Result<About> {
        let line = self.output(self.command("nix-store").arg("--version"))?;
        Ok(About { version: printed::version(&line), settings: self.settings()? })
    }

    pub(crate) fn settings(&self) -> Result<BTreeMap<String, String>> {
        Ok(printed::settings(&self.output(self.command("nix").arg("show-config"))?))
    }

    /// Where the files of `/nix/store` are.
    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Where a path's files are.
    pub(crate) fn real(&self, path: &StorePath) -> PathBuf {
        self.folder.join(path.base_name())
    }

    /// Whether Nix keeps this store under another root. It then cannot build without a sandbox.
    pub(crate) fn is_relocated(&self) -> bool {
        self.uri.as_deref().is_some_and(|uri| uri.starts_with('/')) && self.folder != Path::new(STORE_DIR)
    }

    /// Reads a derivation from the store.
    pub(crate) fn derivation(&self, path: &StorePath) -> Result<Derivation> {
        Ok(Derivation::parse(path, &self.derivation_bytes(path)?)?)
    }

    pub(crate) fn derivation_bytes(&self, path: &StorePath) -> Result<Vec<u8>> {
        files::read(&self.real(path), limits::DERIVATION_BYTES)
    }

    /// Ends the Nix processes that this driver started, and starts no more.
    pub(crate) fn stop(&self) {
        self.children.stop();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.children.is_stopped()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        leave_roots_folders(&mut command);
        // Without a daemon, a download can ask for any variable of Nix's, and it has the network.
        for name in [KEY_VARIABLE].iter().chain(CREDENTIALS.iter().filter(|_| self.hides_credentials)) {
            command.env_remove(name);
        }
        if let Some(folder) = &self.connection {
            command.current_dir(folder).env("NIX_SSHOPTS", remote::OVER_THE_CONNECTION);
        }
        if program == "nix" {
            command.args(["--extra-experimental-features", "nix-command"]);
        }
        command.args(self.uri.iter().flat_map(|uri| ["--store", uri]));
        command.args(self.options.iter().flat_map(|(name, value)| ["--option", name, value]));
        command
    }
}

impl About {
    /// The first two numbers of its version.
    pub(crate) fn release(&self) -> Option<(u32, u32)> {
        let mut parts = self.version.split(' ').next()?.split(|c: char| !c.is_ascii_digit());
        Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?))
    }

    /// Its own platform.
    pub(crate) fn system(&self) -> &str {
        self.settings.get("system").map_or("", String::as_str)
    }

    /// Whether this Nix builds for a platform without help from another machine.
    pub(crate) fn builds_for(&self, system: &str) -> bool {
        let listed = ["system", "extra-platforms"].into_iter().filter_map(|name| self.settings.get(name));
        system == "builtin" || listed.flat_map(|list| list.split_whitespace()).any(|known| known == system)
    }
}

/// Whether a substituter's URL leads to the node that listens at `address`.
pub(crate) fn is_url_of(url: &str, address: &str) -> bool {
    let port = address.rsplit(':').next().unwrap_or_default();
    let host = url.strip_prefix("http://").and_then(|rest| rest.split(['/', '?']).next());
    let ours = [address.to_owned(), format!("localhost:{port}"), format!("127.0.0.1:{port}")];
    host.is_some_and(|host| ours.iter().any(|ours| ours == host))
}
