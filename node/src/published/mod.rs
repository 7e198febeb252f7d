//! Logs as plain files, which any web server can carry. `docs/protocol.md` has the layout. All of it blocks.
//!
//! A writer makes the files of pages first, which never change, and then replaces `head` if nobody else
//! has. So a writer that stops at any point leaves the log as it was.

mod batches;
mod binary_cache;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod own;
pub(crate) mod pages;
mod upkeep;

use anyhow::{Context, Result, ensure};
use attest_protocol::{KeyId, log::published::Index};

pub use self::own::Published;
pub(crate) use self::{
    batches::SharedLog,
    binary_cache::BinaryCache,
    own::{Source, publish},
    upkeep::Publisher,
};
use crate::bucket::{Bucket, Stored};

/// The file that holds the [`Index`].
pub(crate) const HEAD: &str = "head";
/// Tries at a write that other writers may win. Each loss means that one of them got on.
const TRIES: usize = 1000;

/// What is published in a place, with the file that says so. Fails if the place is another writer's.
fn read_index(bucket: &Bucket, own: &[KeyId], batched: bool) -> Result<(Index, Option<Stored>)> {
    let (place, mut index) = (bucket.place(), Index::default());
    index.batched = batched;
    let Some(file) = bucket.get(HEAD, Index::BYTES)? else { return Ok((index, None)) };
    index = Index::parse(&file.bytes).with_context(|| {
        format!("`{HEAD}` in {place} cannot be used; if it is damaged, remove it and run this again")
    })?;
    ensure!(
        index.logs.iter().all(|log| own.contains(&log.signer())),
        "{place} holds the log of another key; give each key a folder or a prefix of its own"
    );
    let (there, here) = if batched { ("a node", "a job") } else { ("`attest ci`", "a node") };
    ensure!(
        index.batched == batched,
        "the log in {place} is written by {there}, and {here} with the same key would fork it; make a new key"
    );
    Ok((index, Some(file)))
}
