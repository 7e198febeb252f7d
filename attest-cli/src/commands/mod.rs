//! A file for each command or small family, with its arguments beside its code.

pub(crate) mod audit;
pub(crate) mod build;
pub(crate) mod cache;
pub(crate) mod check;
pub(crate) mod db;
pub(crate) mod diff;
pub(crate) mod doctor;
pub(crate) mod fetch;
pub(crate) mod init;
pub(crate) mod invite;
pub(crate) mod jobs;
pub(crate) mod key;
pub(crate) mod node;
pub(crate) mod proof;
pub(crate) mod query;
pub(crate) mod search;
pub(crate) mod setup;
pub(crate) mod status;
pub(crate) mod submit;
pub(crate) mod trust;
