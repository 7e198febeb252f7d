//! The system's binary cache. Making it costs a whole build, so it is kept in `target/`.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::{PLANTED, PLANTED_FILE, Recipes, TOP, checkout};
use crate::{Must, Net};

/// What is appended to the planted program. The loader ignores it.
pub(super) const ADDITION: &str = "planted by whoever holds the cache's key\n";

pub(super) struct Cache {
    files: PathBuf,
    public_key: String,
}

impl Cache {
    /// The cache of the system whose top has the output `top`.
    pub(super) fn find_or_build(net: &Net, top: &str) -> Self {
        let caches = checkout("target/system/caches");
        fs::create_dir_all(&caches).must("make a folder for caches");
        // The top's path stands for every recipe and tarball, and this file decides the rest.
        let maker = blake3::hash(include_bytes!("cache.rs")).to_hex();
        let folder = caches.join(format!("{}-{}", hash_part(top), &maker[..8]));

        let lock = File::create(caches.join("lock")).must("make a lock file");
        lock.lock().must("lock the caches");
        if !folder.exists() {
            let partial = TempDir::with_prefix_in("partial-", &caches).must("make a folder for the cache");
            build(net, partial.path());
            fs::rename(partial.keep(), &folder).must("move the cache into place");
        }
        let public_key = fs::read_to_string(folder.join("public-key")).must("read the cache's key");
        Self { files: folder.join("files"), public_key }
    }

    pub(super) fn files(&self) -> &Path {
        &self.files
    }

    pub(super) fn public_key(&self) -> &str {
        self.public_key.trim()
    }

    pub(super) fn closure(&self, top: &str) -> BTreeSet<String> {
        let (mut closure, mut pending) = (BTreeSet::new(), vec![top.to_owned()]);
        while let Some(path) = pending.pop() {
            let narinfo = self.files.join(format!("{}.narinfo", hash_part(&path)));
            if closure.insert(path) {
                let narinfo = fs::read_to_string(narinfo).must("read a narinfo");
                let references = narinfo.lines().filter_map(|line| line.strip_prefix("References:"));
                pending
                    .extend(references.flat_map(str::split_whitespace).map(|it| format!("/nix/store/{it}")));
            }
        }
        closure
    }
}

/// Builds the system, and writes `files` and `public-key` in `folder`.
fn build(net: &Net, folder: &Path) {
    // With a mirror of its own, this build stays out of the test's log, and its derivers are not the test's.
    let recipes = Recipes::lay_out(net, "system-of-the-cache");
    let store = net.store("builder-of-the-cache");
    recipes.build(&store);
    store.tamper(&recipes.package(PLANTED), PLANTED_FILE, ADDITION);

    let [secret_key, public_key, files] =
        [store.folder().join("secret-key"), folder.join("public-key"), folder.join("files")]
            .map(|path| path.display().to_string());
    store.nix_store(&["--generate-binary-cache-key", "cache.example.org-1", &secret_key, &public_key]).ok();

    let drvs = store.nix_store(&["--query", "--requisites", &recipes.package(TOP).drv]).ok().text();
    let mut query = vec!["--query", "--outputs"];
    query.extend(drvs.lines().filter(|path| path.ends_with(".drv")));
    let outputs = store.nix_store(&query).ok().text();
    let to = format!("file://{files}?compression=xz&compression-level=0&secret-key={secret_key}");
    let mut copy = vec!["copy", "--to", &to];
    copy.extend(outputs.lines());
    store.nix(&copy).ok();
    fs::write(folder.join("files/nix-cache-info"), "StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 40\n")
        .must("write nix-cache-info");
}

fn hash_part(path: &str) -> &str {
    path.strip_prefix("/nix/store/").and_then(|name| name.get(..32)).must("read a store path")
}
