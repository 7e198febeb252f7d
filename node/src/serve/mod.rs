//! The ways into a running node.

mod accept;
pub(crate) mod control;
pub(crate) mod http;
pub(crate) mod peers;
mod reload;
pub(crate) mod web;

pub(crate) use self::{control::Desk, reload::Reloader};
