//! x

pub use crate::client::setup::{Change, Choices, Setup, Undo, Voter, nixos_lines};
