//! The attest node: all the IO around the protocol's rules.
//!
//! A [`Home`] holds a node's settings, keys and data, [`run`] runs it, and a [`Client`] calls a
//! running one. `docs/architecture.md` describes the private modules.

mod base;
mod builder;
mod calls;
pub mod check;
mod client;
mod contents;
mod db;
pub mod flakes;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod home;
mod logs;
mod nars;
mod network;
mod nix;
pub mod ops;
pub mod reports;
mod requests;
mod run;
mod serve;
pub mod setup;
pub mod store;
mod upstream;
mod verdicts;
pub mod voters;

pub use self::{
    client::{Client, Comparison, NotRunning, cas},
    home::{Edit, Home, Identity, Init, read_policy},
    nix::changes::Change,
    run::run,
};
