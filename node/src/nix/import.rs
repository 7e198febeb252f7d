//! Putting paths into a store.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    SecretKey,
    nix::{ContentAddress, NarHash, NarInfo, PathInfo, StorePath, nar},
};
use sha2::{Digest, Sha256};

use super::{Nix, process::PATHS_PER_CALL};
use crate::files::Scratch;

/// Checked NARs on their way into the store, laid out as a binary cache in a folder.
///
/// Nix takes a content-addressed path from anyone, so this works through a daemon too.
pub(crate) struct Spool {
    folder: Scratch,
    key: SecretKey,
}

impl Spool {
    /// `key` signs the descriptions, which Nix needs for paths without a content address.
    pub(crate) fn new(parent: &Path, key: SecretKey) -> Result<Self> {
        let folder = Scratch::new(parent)?;
        fs::write(folder.path().join("nix-cache-info"), "StoreDir: /nix/store\n")?;
        Ok(Self { folder, key })
    }

    /// Where the NAR of a path that the store lacks must be put.
    pub(crate) fn nar(&self, path: &StorePath) -> PathBuf {
        self.folder.path().join(format!("{}.nar", path.digest()))
    }

    fn describe(&self, info: &PathInfo) -> Result<()> {
        let digest = info.path.digest();
        let narinfo = NarInfo::signed(info, None, &format!("{digest}.nar"), &self.key)?;
        fs::write(self.folder.path().join(format!("{digest}.narinfo")), narinfo.to_bytes())
            .context("cannot write to the spool")
    }

    /// Adds an empty file that refers to all of a closure. Nix versions differ on what a `.drv`
    /// means on a command line, and none can root one without building it; this path stands in.
    fn add_holder(&self, closure: &[PathInfo]) -> Result<StorePath> {
        let inner: BTreeSet<_> = closure.iter().flat_map(PathInfo::dependencies).collect();
        let tops: BTreeSet<_> =
            closure.iter().map(|info| &info.path).filter(|path| !inner.contains(path)).collect();
        let references: Vec<_> = tops.into_iter().cloned().collect();
        let [ca, _] = ContentAddress::of_file(&[][..])?;
        let path = ca.path("attest-holder", &references).context("cannot name a holder")?;
        let mut writer = nar::Writer::new(Vec::new())?;
        writer.event(&nar::Event::File { executable: false, size: 0 })?;
        let bytes = writer.finish()?;
        fs::write(self.nar(&path), &bytes).context("cannot write to the spool")?;
        let (nar_hash, nar_size) = (NarHash(Sha256::digest(&bytes).into()), bytes.len() as u64);
        self.describe(&PathInfo { path: path.clone(), nar_hash, nar_size, references, ca: Some(ca) })?;
        Ok(path)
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

impl Nix {
    /// Copies what the store lacks of a closure from a spool, and keeps all of the closure from
    /// garbage collection while `link` exists. Nix checks each NAR against its description.
    pub(crate) fn import(&self, spool: &Spool, closure: &[PathInfo], link: &Path) -> Result<()> {
        closure.iter().try_for_each(|info| spool.describe(info))?;
        let holder = spool.add_holder(closure)?;
        self.output(self.command("nix").args(["copy", "--from", &spool.url(), &holder.to_string()]))?;
        self.root(link, &[holder])
    }

    /// Copies paths, dependencies first, into a private store.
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
