//! The ways into a running node.

mod accept;
pub(crate) mod binary_cache;
pub(crate) mod control;
pub(crate) mod http;
pub(crate) mod peers;
mod reload;
pub(crate) mod starting;
mod status;
pub(crate) mod web;

pub(crate) use self::{binary_cache::BinaryCache, reload::Reloader, status::StatusReader};
