//! The system's Nix files, and the mirror that they download from.

use std::{
    env::consts::ARCH,
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use serde::Serialize;
use serde_json::{Map, json};

use super::{DEAD_SOURCE, PACKAGES, TOP, checkout};
use crate::{Must, Net, Nginx, Package, Store, run};

/// A copy of `testnet/system` that names its own server. Output paths are the same in every copy,
/// and `.drv` paths are not.
pub struct Recipes {
    // The server must stop before the evaluator lets go of the network's folder.
    server: Nginx,
    evaluator: Store,
    folder: PathBuf,
    dead_source: PathBuf,
}

impl Recipes {
    /// Lays them out under a name of their own, and starts the mirror. It builds nothing.
    pub fn lay_out(net: &Net, name: &str) -> Self {
        let evaluator = net.store(name);
        let server = Nginx::serve(&evaluator.folder().join("server"));
        let (folder, mirror) = (evaluator.folder().join("recipes"), server.root().join("sources"));
        run(Command::new("cp").arg("-r").arg(checkout("testnet/system")).arg(&folder)).ok();
        for made in [&folder.join("busybox"), &mirror] {
            fs::create_dir(made).must("make a folder for the system");
        }
        fs::copy("/bin/busybox", folder.join("busybox/busybox")).must("copy busybox");

        let dead = downloads().iter().find(|it| it.attribute == DEAD_SOURCE).must("find the dead source");
        let dead_source = folder.join(&dead.name);
        fs::copy(&dead.file, &dead_source).must("copy the dead source");
        for download in downloads().iter().filter(|it| it.attribute != DEAD_SOURCE) {
            symlink(&download.file, mirror.join(&download.name)).must("serve a tarball");
        }
        let files: Map<_, _> = downloads().iter().map(|it| (it.attribute.clone(), json!(it))).collect();
        let mirror = format!("{}/sources", server.url());
        let listing = json!({ "platform": format!("{ARCH}-linux"), "mirror": mirror, "files": files });
        fs::write(folder.join("downloads.json"), listing.to_string()).must("list the downloads");

        // Tests run attest as another user too.
        run(Command::new("chmod").arg("a+rx").arg(net.path()).arg(evaluator.folder())).ok();
        run(Command::new("chmod").args(["-R", "a+rX"]).arg(&folder)).ok();
        Self { server, evaluator, folder, dead_source }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn server(&self) -> &Nginx {
        &self.server
    }

    pub(super) fn dead_source_file(&self) -> &Path {
        &self.dead_source
    }

    /// As [`System::package`](super::System::package).
    #[track_caller]
    pub fn package(&self, attribute: &str) -> Package {
        self.evaluator.evaluate(&self.folder.join("default.nix"), attribute)
    }

    /// As [`System::add_dead_source`](super::System::add_dead_source).
    #[track_caller]
    pub fn add_dead_source(&self, store: &Store) {
        store.nix_store(&["--add-fixed", "sha256", &self.dead_source.to_string_lossy()]).ok();
    }

    #[track_caller]
    pub(super) fn build(&self, store: &Store) {
        self.add_dead_source(store);
        // A command for each package, so that on a busy machine none takes long enough to be called a hang.
        for attribute in PACKAGES.into_iter().chain([TOP]) {
            store.build(&self.package(attribute));
        }
    }
}

/// A tarball, as `downloads.json` lists it.
#[derive(Serialize)]
struct Download {
    name: String,
    version: String,
    sha256: String,
    #[serde(skip)]
    attribute: String,
    #[serde(skip)]
    file: PathBuf,
}

impl Download {
    fn new(attribute: String, version: &str, file: PathBuf) -> Self {
        let sum = run(Command::new("sha256sum").arg(&file)).ok().text();
        let sha256 = sum.split(' ').next().must("read a checksum").to_owned();
        // A Debian version may have characters that a store path or a URL may not.
        let name = file.file_name().must("name a tarball").to_string_lossy().replace(['~', '+'], "-");
        Self { name, version: version.to_owned(), sha256, attribute, file }
    }

    /// Reads a name such as `pigz_2.8.orig.tar.xz` or `pigz_2.8-1.debian.tar.xz`. Other files give nothing.
    fn from_debian(file: PathBuf) -> Option<Self> {
        let name = file.file_name()?.to_str().filter(|name| !name.ends_with(".asc"))?.to_owned();
        let (package, rest) = name.split_once('_')?;
        let (version, role) = match rest.split_once(".orig.tar.") {
            Some((version, _)) => (version, "source"),
            None => (rest.split_once(".debian.tar.")?.0, "debian"),
        };
        // Debian spells zlib 1.3.1 as `1.3.dfsg+really1.3.1`.
        let version = version.rsplit("really").next()?.split(['+', '~']).next()?;
        // A dot would split the attribute, as in `lua5.4`.
        Some(Self::new(format!("{}-{role}", package.replace('.', "_")), version, file))
    }
}

/// Every tarball. The scripts do nothing if `scripts/install-needs` has run them.
fn downloads() -> &'static [Download] {
    static DOWNLOADS: OnceLock<Vec<Download>> = OnceLock::new();
    DOWNLOADS.get_or_init(|| {
        let [sources, toolchain] = ["sources", "toolchain"].map(|it| checkout("target/system").join(it));
        run(Command::new(checkout("scripts/fetch-sources")).arg(&sources)).ok();
        run(Command::new(checkout("scripts/pack-toolchain")).arg(&toolchain)).ok();
        let list = |folder: PathBuf| {
            fs::read_dir(folder).must("list the sources").map(|entry| entry.must("list the sources").path())
        };
        let toolchain = Download::new("toolchain-source".into(), "", toolchain.join("toolchain.tar.gz"));
        list(sources).flat_map(list).filter_map(Download::from_debian).chain([toolchain]).collect()
    })
}
