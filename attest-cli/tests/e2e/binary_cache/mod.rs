//! What Nix gets from a node.

mod caches;
mod cas_paths;
mod changes;
mod floating;
mod serving;
mod stopped;
