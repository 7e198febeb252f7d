//! What the page shows and the API returns. These types are the API's JSON, so they only gain
//! fields. Every method blocks, and text from the network has passed through `text`.

mod failures;
mod lists;
mod output;
mod overview;
mod queue;
mod reports;
mod requests;
mod signers;

use attest_protocol::KeyId;
use serde::Serialize;

pub(super) use self::{
    failures::Failed,
    lists::{Dispute, Summary, hash_part},
    output::{Dependency, Failure, Origin, Outcome, Output, Role},
    overview::Day,
    signers::{Signer, Standing},
};
use super::Web;

/// Part of a list.
#[derive(Serialize)]
pub(super) struct Page<T> {
    pub items: Vec<T>,
    /// The `after` that gives the next part. A page may be short, or empty, and still have one.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// The first `limit` of `items`. `place` gives an item's `after`.
    fn cut(items: impl Iterator<Item = T>, limit: usize, place: impl Fn(&T) -> String) -> Self {
        let mut items = items.peekable();
        let first: Vec<T> = items.by_ref().take(limit).collect();
        Self { next: items.peek().and(first.last()).map(place), items: first }
    }

    fn try_map<U, E>(self, each: impl FnMut(T) -> Result<U, E>) -> Result<Page<U>, E> {
        Ok(Page { items: self.items.into_iter().map(each).collect::<Result<_, _>>()?, next: self.next })
    }
}

impl Web {
    /// The name of a key, as the policy or this node spells it.
    fn key_name(&self, key: KeyId) -> String {
        let name = self.parts.logs.read(|trust, _| trust.named(key).map(|key| key.name().to_owned()));
        name.unwrap_or_else(|| format!("a key that the policy no longer has ({key:.8})"))
    }
}
