//! Where bytes come from.

mod mirror_forms;
mod mirrors;
mod patching;
mod peers;
mod streaming;
