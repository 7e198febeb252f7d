//! What is accepted, and on whose word.

mod deep;
mod evaluations;
mod flake_forms;
mod local_evaluations;
mod nix_versions;
mod policy;
mod quorum;
mod revocation;
mod voters;
