//! From an ordinary Nix to a running node, and back.
