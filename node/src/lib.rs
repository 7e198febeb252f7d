//! The attest node: all the IO around the protocol's rules.
//!
//! A [`Home`] holds a node's settings, keys and data, [`run`] runs it, and a [`Client`] calls a
//! running one. `docs/architecture.md` describes the private modules.

mod book;
mod builder;
mod cache;
mod client;
mod clock;
mod contents;
mod control;
mod crew;
mod door;
mod files;
pub mod flakes;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod home;
mod http;
mod kept;
mod limits;
mod metrics;
mod network;
mod nix;
pub mod ops;
mod peering;
mod pipe;
pub mod reports;
mod requests;
mod run;
mod settings;
pub mod setup;
mod storage;
pub mod store;
mod upstream;
pub mod voters;
mod web;

pub use client::{Change, Client, Comparison, NotRunning, cas};
pub use home::{Edit, Home, Identity, Init, read_policy};
pub use run::run;
