//! A system of real packages, with the faults that real systems have.
//!
//! `testnet/system` builds upstream tarballs with this machine's gcc. One tarball's URL is dead, one
//! library is unreproducible, and a signed binary cache holds one path that its derivation does not
//! give. All else is the same, bit for bit, wherever it is built.
//!
//! ```no_run
//! # let net = attest_testnet::Net::new("target/debug/attest");
//! let system = attest_testnet::system::System::new(&net);
//! let (laptop, top) = (net.store("laptop"), system.top());
//! system.install(&laptop, &top.out).ok();
//! system.selftest(&laptop, &top.out).ok().prints(attest_testnet::system::SELFTEST_PASSED);
//! ```

mod cache;
mod recipes;

use std::{
    collections::BTreeSet,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use self::cache::Cache;
pub use self::recipes::Recipes;
use crate::{Must, Net, Package, Ran, Store, run};

/// The last line that the selftest prints, if every program worked.
pub const SELFTEST_PASSED: &str = "the system works";

/// The attributes of the packages that are compiled, each after those that it needs.
pub const PACKAGES: [&str; 9] =
    ["zlib", "pigz", "minizip", "bzip2", "lua", "lpeg", "cjson", "xxhash", "figlet"];

const TOP: &str = "system";
const UNREPRODUCIBLE: &str = "zlib";
const DEAD_SOURCE: &str = "bzip2-source";
const PLANTED: &str = "figlet";
const PLANTED_FILE: &str = "bin/figlet";

/// The system's Nix files, and a server of its tarballs and its binary cache. A network can have one.
pub struct System {
    recipes: Recipes,
    cache: Cache,
}

/// A package for which the cache holds other bytes than a build gives.
#[derive(Debug, Clone)]
pub struct Planted {
    /// It has one output, and only the top refers to it.
    pub package: Package,
    /// The one file that differs, from the root of the output.
    pub file: &'static str,
    /// What the cache's copy of that file has at its end, after the true contents.
    pub addition: &'static str,
}

impl System {
    /// Lays the system out and starts its server. The first call in a checkout builds the cache.
    pub fn new(net: &Net) -> Self {
        let recipes = Recipes::lay_out(net, "system");
        let cache = Cache::find_or_build(net, &recipes.package(TOP).out);
        symlink(cache.files(), recipes.server().root().join("cache")).must("serve the cache");
        Self { recipes, cache }
    }

    /// The folder of its `default.nix`, which every user can read.
    pub fn folder(&self) -> &Path {
        self.recipes.folder()
    }

    /// One of [`PACKAGES`], `toolchain`, `system`, or a download such as `zlib-source`.
    #[track_caller]
    pub fn package(&self, attribute: &str) -> Package {
        self.recipes.package(attribute)
    }

    /// The profile that refers to every program, and has `bin/selftest`.
    pub fn top(&self) -> Package {
        self.package(TOP)
    }

    /// The package that the cache lies about. The cache's copy still runs.
    pub fn planted(&self) -> Planted {
        Planted { package: self.package(PLANTED), file: PLANTED_FILE, addition: cache::ADDITION }
    }

    /// zlib, whose library differs in every build. `pigz` and `minizip` link to it, and do not differ.
    pub fn unreproducible(&self) -> Package {
        self.package(UNREPRODUCIBLE)
    }

    /// The download of bzip2's tarball, whose URL answers 404. The cache has its output.
    pub fn dead_source(&self) -> Package {
        self.package(DEAD_SOURCE)
    }

    /// Adds the output of [`System::dead_source`] to a store, as someone who kept the tarball would.
    #[track_caller]
    pub fn add_dead_source(&self, store: &Store) {
        self.recipes.add_dead_source(store);
    }

    /// That tarball, which every user can read.
    pub fn dead_source_file(&self) -> &Path {
        self.recipes.dead_source_file()
    }

    /// Builds the whole system with Nix alone, after adding the dead source.
    #[track_caller]
    pub fn build(&self, store: &Store) {
        self.recipes.build(store);
    }

    /// The URL of the binary cache, which has every output and no `.drv`.
    pub fn cache_url(&self) -> String {
        format!("{}/cache", self.recipes.server().url())
    }

    /// The public key that signs everything in the cache.
    pub fn cache_key(&self) -> &str {
        self.cache.public_key()
    }

    /// Has stock Nix fetch a path from the cache, with building forbidden.
    #[track_caller]
    pub fn install(&self, store: &Store, path: &str) -> Ran {
        let mut args = vec!["--realise", path, "--max-jobs", "0"];
        let url = self.cache_url();
        args.extend(["--option", "substituters", &url, "--option", "trusted-public-keys", self.cache_key()]);
        store.nix_store(&args)
    }

    /// The server's log of requests. Tarballs are under `/sources/`, and the cache is under `/cache/`.
    pub fn requests(&self) -> String {
        self.recipes.server().requests()
    }

    /// The top's output and all that it refers to, as the cache records it.
    pub fn runtime_closure(&self) -> BTreeSet<String> {
        self.cache.closure(&self.top().out)
    }

    /// Runs `bin/selftest` of a path, where it can see nothing but this store. Any Nix's store will do.
    #[track_caller]
    pub fn selftest(&self, store: &Store, path: &str) -> Ran {
        let program = format!("{path}/bin/selftest");
        run(store.command("unshare").args(["--map-root-user", "--root", &store.uri(), &program]))
    }
}

/// A path in this checkout.
fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
