//! Nix while the node is stopped.
