//! Where bytes come from.

mod mirrors;
mod patching;
mod peers;
