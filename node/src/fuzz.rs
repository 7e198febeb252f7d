//! Fuzz targets for this crate's parsers, which are private. `scripts/fuzz` runs them.

use crate::client::{check, setup};

/// Some parsers, and inputs to start from.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    /// Its name for `scripts/fuzz`.
    pub name: &'static str,
    /// Valid inputs. Mutation alone would never make a key or a store path.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Gives the input to each parser, and panics at a fault. Returns whether any understood it.
    pub run: fn(&[u8]) -> bool,
}

/// What Nix prints.
pub const NIX: Target = crate::nix::fuzz::TARGET;
/// The files in a home, and invites.
pub const HOME: Target = crate::home::fuzz::TARGET;
/// Requests for the web page and its API.
pub const WEB: Target = crate::serve::web::fuzz::TARGET;
/// Requests for the binary cache, and what a mirror or a voting cache sends.
pub const CACHE: Target = crate::serve::binary_cache::fuzz::TARGET;

/// Calls on the control socket.
pub const CALLS: Target = crate::calls::fuzz::TARGET;
/// The files of a published log.
pub const PUBLISHED: Target = crate::published::fuzz::TARGET;
/// The packed entries in the database.
pub const RUNS: Target = crate::db::fuzz::TARGET;
/// What `attest setup` and `attest check` keep on the machine, and `nix.conf`.
pub const MACHINE: Target = Target {
    name: "machine",
    seeds: || [&setup::fuzz::seeds()[..], &check::fuzz::seeds()].concat(),
    run: |data| setup::fuzz::run(data) | check::fuzz::run(data),
};

#[cfg(test)]
mod tests {
    #[test]
    fn every_seed_is_understood_and_no_start_of_one_does_harm() {
        for target in [
            super::NIX,
            super::HOME,
            super::WEB,
            super::CACHE,
            super::CALLS,
            super::MACHINE,
            super::PUBLISHED,
            super::RUNS,
        ] {
            assert!(!(target.run)(b"\xff \0"), "{} understands anything", target.name);
            for seed in (target.seeds)() {
                assert!((target.run)(&seed), "{}: {}", target.name, String::from_utf8_lossy(&seed));
                (0..seed.len()).for_each(|end| _ = (target.run)(&seed[..end]));
            }
        }
    }
}
