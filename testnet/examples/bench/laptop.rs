//! Stock Nix, installing into an empty store.

use std::{
    fs,
    sync::atomic::{AtomicUsize, Ordering},
};

use attest_testnet::{Net, NixVersion};

use crate::measure::seconds;

/// A name that no machine has yet.
pub(crate) fn fresh_name(kind: &str) -> String {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    format!("{kind}{}", TAKEN.fetch_add(1, Ordering::Relaxed))
}

/// Seconds that a path takes from the one substituter at `url`, whose signatures are by `key`.
pub(crate) fn install(net: &Net, path: &str, url: &str, key: &str) -> f64 {
    install_with(net, NixVersion::Current, path, url, key)
}

pub(crate) fn install_with(net: &Net, nix: NixVersion, path: &str, url: &str, key: &str) -> f64 {
    let store = net.store_with(&fresh_name("laptop"), nix);
    store.nix_store(&["--init"]).ok();
    let mut command = store.command("nix-store");
    command.args(["--store", &store.uri(), "--realise", path, "--max-jobs", "0"]);
    let taken =
        seconds(command.args(["--option", "substituters", url, "--option", "trusted-public-keys", key]));
    // The kernel would otherwise write it to the disk during a later measurement.
    drop(fs::remove_dir_all(store.folder()));
    taken
}
