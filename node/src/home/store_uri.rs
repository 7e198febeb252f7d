//! Nix's `--store`, as `nix.store` gives it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use attest_protocol::{nix::STORE_DIR, text};

use crate::base::files;

/// Whether a store URI is a folder that is named from the current one.
pub(crate) fn is_relative_folder(uri: &str) -> bool {
    !uri.starts_with('/') && !uri.contains([':', '?']) && !matches!(uri, "" | "auto" | "daemon" | "local")
}

/// Where the store at `uri` keeps its files. attest reads them itself, so they must be here.
pub(crate) fn store_folder(uri: &str) -> Result<PathBuf> {
    let (base, query) = uri.split_once('?').unwrap_or((uri, ""));
    let parameter =
        |name| query.split('&').filter_map(|pair| pair.split_once('=')).find(|(key, _)| *key == name);
    let folder = base.strip_prefix("local://").unwrap_or(base);
    let root = match folder {
        "" | "auto" | "daemon" | "local" => "/",
        _ if folder.starts_with("unix://") => "/",
        _ if folder.starts_with('/') => folder,
        _ => bail!(
            "`{}` is not a store on this machine; use a folder, `daemon`, `local` or `unix://SOCKET`",
            text::one_line(uri)
        ),
    };
    let elsewhere = parameter("store").filter(|(_, dir)| *dir != STORE_DIR);
    elsewhere.is_none().then_some(()).context("attest works only with paths under /nix/store")?;
    Ok(match parameter("real") {
        Some((_, real)) => real.into(),
        None => Path::new(parameter("root").map_or(root, |(_, root)| root)).join("nix/store"),
    })
}

/// The store that Nix falls back on for an ordinary user of a machine that has no `/nix`.
pub(crate) fn rootless_store() -> Option<String> {
    let is_redirected =
        ["NIX_STORE_DIR", "NIX_STATE_DIR"].into_iter().any(|name| env::var_os(name).is_some());
    let has_daemon = env::var_os("NIX_DAEMON_SOCKET_PATH").is_some_and(|socket| Path::new(&socket).exists());
    if is_redirected
        || has_daemon
        || Path::new("/nix/var/nix").exists()
        || rustix::process::getuid().is_root()
    {
        return None;
    }
    let data = env::var_os("NIX_DATA_HOME").map(PathBuf::from);
    let data = data.or_else(|| Some(files::user_folder("XDG_DATA_HOME", ".local/share")?.join("nix")))?;
    Some(data.join("root").to_string_lossy().into_owned())
}
