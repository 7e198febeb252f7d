//! Choosing derivations by package name, as `[hook]` and `attest jobs cancel` do.

use anyhow::Result;
use attest_protocol::nix::StorePath;

use crate::{home::config, nix::Nix};

/// Whether the patterns let a derivation of the hook's be attested. Blocks.
pub(crate) fn admits(hook: &config::Hook, nix: &Nix, drv: &StorePath) -> Result<bool> {
    Ok(fits(&hook.include, drv) && !excludes(hook, nix, drv)?)
}

/// An attestation names its inputs and what it refers to, so an excluded name anywhere below a
/// derivation excludes it too. Blocks.
pub(crate) fn excludes(hook: &config::Hook, nix: &Nix, drv: &StorePath) -> Result<bool> {
    if hook.exclude.is_empty() {
        return Ok(false);
    }
    let (closure, derivation) = (nix.closure(std::slice::from_ref(drv))?, nix.derivation(drv)?);
    let outputs = derivation.outputs().filter_map(|(_, out)| out);
    let private = closure.into_iter().map(|info| info.path).chain(outputs).find(|it| fits(&hook.exclude, it));
    Ok(private
        .inspect(|it| tracing::info!("not attesting {drv}: `hook.exclude` fits {}", it.name()))
        .is_some())
}

pub(super) fn fits(patterns: &[String], path: &StorePath) -> bool {
    patterns.iter().any(|pattern| is_named(pattern, path))
}

/// Whether a pattern fits a store path's name, with or without its version and `.drv`.
pub(super) fn is_named(pattern: &str, path: &StorePath) -> bool {
    let pattern = wildmatch::WildMatch::new(pattern.trim());
    names_of(path).iter().any(|name| pattern.matches(name))
}

/// A store path's name without `.drv`, with its version and without.
pub(super) fn names_of(path: &StorePath) -> [&str; 2] {
    [path.name().strip_suffix(".drv").unwrap_or(path.name()), package_name(path)]
}

/// A store path's name without its version and `.drv`.
pub(super) fn package_name(path: &StorePath) -> &str {
    let name = path.name().strip_suffix(".drv").unwrap_or(path.name());
    // As in Nix, the version starts after the first dash that no letter follows.
    let version = name.match_indices('-').find(|(at, _)| !name[at + 1..].starts_with(char::is_alphabetic));
    version.map_or(name, |(at, _)| &name[..at])
}
