//! The promises of attest-protocol, a module to a feature.
#![expect(clippy::unwrap_used, reason = "a fixture that fails is a failed test")]

mod caches;
mod cas;
mod deep;
mod derivation;
mod fixtures;
mod flake;
mod formats;
mod limits;
mod log;
mod nar;
mod own_bytes;
mod policy;
mod proof;
mod pruned;
mod published;
mod revocation;
mod set_aside;
mod specification;
mod sync;
mod vectors;
mod verdict;
