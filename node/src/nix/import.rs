//! Putting paths into a store.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::{
    PublicKey, SecretKey,
    nix::{ContentAddress, Derivation, NarHash, NarInfo, PathInfo, StorePath, nar},
};
use sha2::{Digest, Sha256};

use super::{Nix, process::PATHS_PER_CALL};
use crate::base::{files::Scratch, random};

const HOLDER: &str = "attest-holder";

/// Checked NARs on their way into the store, laid out as a binary cache in a folder.
///
/// Nix takes a content-addressed path from anyone, so this works through a daemon too.
pub(crate) struct Spool {
    folder: Scratch,
    key: SecretKey,
}

impl Spool {
    /// The import trusts the spool's signature, so the caller must check every NAR that it puts here.
    pub(crate) fn for_checked(parent: &Path) -> Result<Self> {
        let folder = Scratch::new(parent)?;
        fs::write(folder.path().join("nix-cache-info"), "StoreDir: /nix/store\n")?;
        Ok(Self { folder, key: SecretKey::from_seed("attest-spool", random()?)? })
    }

    /// Where the NAR of a path that the store lacks must be put.
    pub(crate) fn nar(&self, path: &StorePath) -> PathBuf {
        self.folder.path().join(format!("{}.nar", path.digest()))
    }

    fn describe(&self, info: &PathInfo) -> Result<()> {
        let digest = info.path.digest();
        let url = format!("{digest}.nar");
        let narinfo = match info.ca.is_none() && self.nar(&info.path).exists() {
            true => NarInfo::signed(info, None, &url, &self.key)?,
            false => NarInfo::unsigned(info, &url)?,
        };
        fs::write(self.folder.path().join(format!("{digest}.narinfo")), narinfo.to_bytes())
            .context("cannot write to the spool")
    }

    /// Adds an empty file that refers to all of a closure. Nix versions differ on what a `.drv`
    /// means on a command line, and none can root one without building it; this path stands in.
    fn add_holder(&self, closure: &[PathInfo]) -> Result<StorePath> {
        let holder = self.add_text(HOLDER, b"", tops(closure))?;
        self.describe(&holder).map(|()| holder.path)
    }

    fn add_text(&self, name: &str, text: &[u8], references: Vec<StorePath>) -> Result<PathInfo> {
        let [ca, _] = ContentAddress::of_file(text)?;
        let path = ca.path(name, &references).context("the file has no store path")?;
        let mut writer = nar::Writer::new(Vec::new())?;
        writer.event(&nar::Event::File { executable: false, size: text.len() as u64 })?;
        writer.write_all(text)?;
        let bytes = writer.finish()?;
        fs::write(self.nar(&path), &bytes).context("cannot write to the spool")?;
        let (nar_hash, nar_size) = (NarHash(Sha256::digest(&bytes).into()), bytes.len() as u64);
        Ok(PathInfo { path, nar_hash, nar_size, references, ca: Some(ca) })
    }

    fn url(&self) -> String {
        let escape = |byte: &u8| match byte {
            b'/' | b'-' | b'.' | b'_' => char::from(*byte).to_string(),
            _ if byte.is_ascii_alphanumeric() => char::from(*byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let folder = self.folder.path().as_os_str().as_encoded_bytes();
        format!("file://{}", folder.iter().map(escape).collect::<String>())
    }
}

/// The paths of a closure that no other one refers to, sorted.
fn tops(closure: &[PathInfo]) -> Vec<StorePath> {
    let inner: BTreeSet<_> = closure.iter().flat_map(PathInfo::dependencies).collect();
    let tops: BTreeSet<_> =
        closure.iter().map(|info| &info.path).filter(|path| !inner.contains(path)).collect();
    tops.into_iter().cloned().collect()
}

impl Nix {
    /// Keeps the closure of valid paths from garbage collection while `link` exists. They may be derivations.
    pub(crate) fn hold(&self, paths: &[StorePath], link: &Path, scratch: &Path) -> Result<()> {
        if self.add_text_in_session(HOLDER, b"", paths, link) {
            return Ok(());
        }
        self.import(&Spool::for_checked(scratch)?, &self.closure(paths)?, link)
    }

    /// The same for a closure that has been listed.
    pub(crate) fn hold_closure(&self, closure: &[PathInfo], link: &Path, scratch: &Path) -> Result<()> {
        if self.add_text_in_session(HOLDER, b"", &tops(closure), link) {
            return Ok(());
        }
        self.import(&Spool::for_checked(scratch)?, closure, link)
    }

    /// Copies what the store lacks of a closure from a spool, and keeps all of the closure from
    /// garbage collection while `link` exists. Nix checks each NAR against its description.
    pub(crate) fn import(&self, spool: &Spool, closure: &[PathInfo], link: &Path) -> Result<()> {
        let holder = [spool.add_holder(closure)?];
        self.copy_spooled(spool, closure, &holder).map_err(|error| {
            match error.to_string().contains("signature") {
                true => anyhow!("the Nix daemon takes a self-referring $cas only from a trusted user; run this as root, or join `trusted-users`"),
                false => error,
            }
        })?;
        self.root(link, &holder)
    }

    /// Copies `paths` from a spool, and roots nothing. `closure` has all that they refer to.
    pub(crate) fn copy_spooled(
        &self,
        spool: &Spool,
        closure: &[PathInfo],
        paths: &[StorePath],
    ) -> Result<()> {
        closure.iter().try_for_each(|info| spool.describe(info))?;
        let mut command = self.command("nix");
        // Only a path without a content address needs this, and a daemon grants it only to a trusted user.
        command.args(["--option", "extra-trusted-public-keys", &spool.key.public().to_string()]);
        command.args(["copy", "--from", &spool.url()]).args(paths.iter().map(ToString::to_string));
        self.copy_in(&mut command, closure)
    }

    /// Adds a derivation that has no input derivations. `closure` is that of its sources.
    pub(crate) fn add_derivation(
        &self,
        derivation: &Derivation,
        closure: &[PathInfo],
        link: &Path,
        scratch: &Path,
    ) -> Result<()> {
        let (name, sources) = (derivation.path().name(), Vec::from_iter(derivation.sources()));
        if self.add_text_in_session(name, derivation.bytes(), &sources, link) {
            return Ok(());
        }
        let spool = Spool::for_checked(scratch)?;
        let file = spool.add_text(name, derivation.bytes(), sources)?;
        self.import(&spool, &[closure, &[file]].concat(), link)
    }

    /// Installs paths from one binary cache, whatever `nix.conf` lists, and builds nothing. `served`
    /// is what the cache has of their closure.
    pub(crate) fn substitute(
        &self,
        cache: SocketAddr,
        key: &PublicKey,
        paths: &[StorePath],
        served: &[PathInfo],
        link: &Path,
    ) -> Result<()> {
        let (url, key) = (format!("http://{cache}"), key.to_string());
        let command = |program| {
            let mut command = self.command(program);
            command.env("no_proxy", cache.ip().to_string()).args([
                "--option",
                "extra-trusted-public-keys",
                &key,
            ]);
            // A NAR begins only once the node has all of it, and the node keeps its own deadlines.
            command.args(["--option", "stalled-download-timeout", "86400"]);
            // What Nix remembers of this cache may be from before a verdict.
            command.args([
                "--option",
                "narinfo-cache-negative-ttl",
                "0",
                "--option",
                "narinfo-cache-positive-ttl",
                "0",
            ]);
            command
        };
        for paths in paths.chunks(PATHS_PER_CALL) {
            let paths = || paths.iter().map(ToString::to_string);
            let mut realise = command("nix-store");
            realise.args([
                "--realise",
                "--max-jobs",
                "0",
                "--option",
                "substitute",
                "true",
                "--option",
                "substituters",
                &url,
            ]);
            // A daemon ignores an untrusted user's substituters, and still takes a copy that it can check.
            if self.output(realise.args(paths())).is_err() {
                self.copy_in(command("nix").args(["copy", "--from", &url]).args(paths()), served)?;
            }
        }
        self.root(link, paths)
    }

    /// Runs a `nix copy` that adds what the store lacks of `closure`.
    ///
    /// When another process adds one of the paths first, Nix 2.8 leaves its NAR unread and takes the
    /// NAR's first word for the next path (NixOS/nix#6730). The copy is then run again, for as long
    /// as the store gains paths.
    fn copy_in(&self, copy: &mut Command, closure: &[PathInfo]) -> Result<()> {
        let mut lacked = usize::MAX;
        loop {
            let error = match self.output(copy) {
                Err(error) if error.to_string().contains("'nix-archive-1'") => error,
                ended => return ended.map(drop),
            };
            let paths: Vec<_> = closure.iter().map(|info| info.path.clone()).collect();
            let lacks = self.missing(&paths)?.len();
            ensure!(lacks < lacked, error);
            lacked = lacks;
        }
    }

    /// Has Nix delete all that no root keeps.
    pub(crate) fn collect_garbage(&self) -> Result<()> {
        self.output(self.command("nix-store").arg("--gc")).map(drop)
    }

    /// Deletes paths of a private store, with all that refers to them. Returns all of those.
    pub(crate) fn delete(&self, paths: &[StorePath]) -> Result<Vec<StorePath>> {
        let all: Vec<_> =
            super::printed::paths(&self.over_paths(&["--query", "--referrers-closure"], paths)?)?;
        // Nix would take the machine's running programs for users of these paths.
        self.over_paths(&["--delete", "--ignore-liveness"], &all).map(|_| all)
    }

    /// Copies paths, dependencies first, into a store that asks for no signature.
    pub(crate) fn copy_to(&self, other: &Self, paths: &[StorePath]) -> Result<()> {
        for paths in paths.chunks(PATHS_PER_CALL) {
            let mut command = self.command("nix-store");
            command.arg("--export").args(paths.iter().map(ToString::to_string));
            let mut export =
                self.spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()))?;
            let archive = export.stdout.take().map_or(Stdio::null(), Stdio::from);
            let imported = other.output_from(other.command("nix-store").arg("--import"), archive);
            let exported = self.wait(export)?;
            imported.context("cannot copy the inputs; run `nix-store --verify --check-contents`")?;
            ensure!(exported.success(), "Nix cannot export the inputs");
        }
        Ok(())
    }
}
