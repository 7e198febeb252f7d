//! One signer's append-only log: a Merkle tree of the RFC 6962 shape over BLAKE3.
//!
//! The signer signs only [`Checkpoint`]s. A [`Page`] is a run of entries with the hashes to its
//! left and right that lead to a checkpoint's root, so it verifies alone, with one signature
//! check. The same shape serves as news, as catch-up, as an inclusion proof and, without entries,
//! as the [`Head`] of a stored log. Two heads that disagree make a [`Fork`].

mod checkpoint;
mod fork;
mod merkle;
mod page;
pub mod published;
mod replica;
mod timestamp;

pub use checkpoint::Checkpoint;
pub use fork::Fork;
pub use merkle::{Node, leaf, root_over};
pub use page::{Head, Page, VerifiedPage};
pub use replica::{Admission, Extension, Log, STORED_LEVEL};
pub use timestamp::Timestamp;

pub use crate::hash::Hash;
