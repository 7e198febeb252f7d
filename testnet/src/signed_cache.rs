//! A binary cache as Nix makes one, with a key of its own, on loopback.

use std::{fs, path::PathBuf};

use crate::{Must, Net, Nginx, Node, Package, Ran, Store};

/// Serves what was published to it, until it is dropped.
pub struct SignedCache {
    server: Nginx,
    key: String,
    /// Where its packages are built. Its secret key is the file `secret` in that machine's folder.
    pub store: Store,
}

impl Net {
    /// A cache of priority 40 whose key has this name, with some packages and their closures.
    pub fn cache(&self, name: &str, packages: &[&Package]) -> SignedCache {
        let store = self.store(name);
        let server = Nginx::serve(&store.folder().join("nginx"));
        store.nix_store(&["--generate-binary-cache-key", name, "secret", "public"]).ok();
        fs::write(server.root().join("nix-cache-info"), "StoreDir: /nix/store\nPriority: 40\n")
            .must("write nix-cache-info");
        let key = fs::read_to_string(store.folder().join("public")).must("read a key").trim().to_owned();
        let cache = SignedCache { server, key, store };
        packages.iter().for_each(|package| cache.publish(package));
        cache
    }
}

impl SignedCache {
    /// Its URL, without a final slash.
    pub fn url(&self) -> &str {
        self.server.url()
    }

    /// Its public key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// Its log of requests.
    pub fn requests(&self) -> String {
        self.server.requests()
    }

    /// The lines of `nix.conf` that make it a machine's only substituter.
    pub fn settings(&self) -> String {
        format!("substituters = {}\ntrusted-public-keys = {}\ndownload-attempts = 1", self.url(), self.key)
    }

    /// Builds a package, and signs its first output with all that this refers to.
    #[track_caller]
    pub fn publish(&self, package: &Package) {
        self.store.build(package);
        self.publish_path(&package.out);
    }

    /// The same for a path that its store has.
    #[track_caller]
    pub fn publish_path(&self, path: &str) {
        let (root, folder) = (self.server.root().display(), self.store.folder().display());
        let to = format!("file://{root}?compression-level=0&secret-key={folder}/secret");
        self.store.nix(&["copy", "--to", &to, path]).ok();
    }

    /// Publishes a package with `addition` at the end of one of its files, as a thief of the key could.
    #[track_caller]
    pub fn plant(&self, package: &Package, file: &str, addition: &str) {
        self.store.build(package);
        self.store.tamper(package, file, addition);
        self.publish(package);
    }

    /// The file that it serves as the narinfo of a path.
    pub fn narinfo_file(&self, path: &str) -> PathBuf {
        self.server.root().join(format!("{}.narinfo", &path["/nix/store/".len()..][..32]))
    }

    /// Has a node count its signatures.
    #[track_caller]
    pub fn trusted_by(&self, node: &Node, flags: &[&str]) -> Ran {
        node.attest(&[&["trust", "cache", self.url(), &self.key], flags].concat())
    }
}
