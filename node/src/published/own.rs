//! Publishing a node's own logs.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    PublicKey,
    log::{Head, Page, published::Listed},
    record::Entry,
};
use serde::Serialize;

use super::{BinaryCache, HEAD, TRIES, binary_cache, pages, read_index};
use crate::bucket::Bucket;

/// Where the logs come from.
pub(crate) trait Source {
    /// The end of each that has an entry.
    fn heads(&self) -> Result<Vec<Listed>>;
    /// The first page of a range, with a proof that leads to `head` however the log has grown since.
    fn page(&self, head: &Head, range: Range<u64>) -> Result<Page>;
}

/// What `attest publish` did.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Published {
    /// The entries that are there now.
    pub entries: u64,
    /// Those of them that were not there before.
    pub new_entries: u64,
    /// The bytes in the new files of pages.
    pub bytes: u64,
    /// The paths that were added to the binary cache.
    pub nars: u64,
    /// The attested outputs that are no longer on this machine, and so were not added.
    pub missing_nars: u64,
    /// The key that signs the binary cache, if one was written.
    pub cache_key: Option<PublicKey>,
}

/// The place has more of a log than its signer's own node, which must have been restored.
#[derive(Debug, thiserror::Error)]
#[error(
    "it has {} entries of this key, which is more than this node holds; get them back with `attest peer add URL` before the node signs any more",
    .0.size()
)]
pub(super) struct Ahead(pub Head);

/// Brings a place up to date. `keys` are the node's, past and present.
pub(crate) fn publish(
    bucket: &Bucket,
    keys: &[PublicKey],
    source: &dyn Source,
    mut cache: Option<BinaryCache>,
) -> Result<Published> {
    let (keys, mut done) = (Vec::from_iter(keys.iter().map(PublicKey::id)), Published::default());
    for _ in 0..TRIES {
        let (old, file) = read_index(bucket, &keys, false)?;
        let mut new = old.clone();
        // After the index, so that a writer who came first is never ahead of these.
        (new.logs, new.nars) = (source.heads()?, old.nars || cache.is_some());
        for there in &old.logs {
            expect_continued(source, there, new.log(there.signer()))
                .with_context(|| format!("{} is left as it is", bucket.place()))?;
        }
        (done.entries, done.new_entries) = (0, 0);
        let (has_nars, is_caching) = (new.nars, cache.is_some());
        for log in &mut new.logs {
            let (start, cached) = old.log(log.signer()).map_or((0, 0), |it| (it.head.size(), it.cached));
            if has_nars {
                fill(bucket, &mut cache, source, &log.head, if is_caching { cached } else { start })?;
            }
            log.cached = if is_caching { log.head.size() } else { cached };
            done.bytes += pages::write(bucket, &log.head, start, |file| all_pages(source, &log.head, file))?;
            done.entries += log.head.size();
            done.new_entries += log.head.size() - start;
        }
        if (file.is_some() && new == old) || bucket.replace(HEAD, &new.to_bytes(), file.as_ref())? {
            let (nars, missing_nars) = cache.as_ref().map_or((0, 0), |it| (it.added, it.missing));
            return Ok(Published { nars, missing_nars, cache_key: cache.map(|it| it.key()), ..done });
        }
    }
    bail!("`{HEAD}` in {} keeps changing; stop the other writer", bucket.place())
}

fn expect_continued(source: &dyn Source, there: &Listed, ours: Option<&Listed>) -> Result<()> {
    let size = there.head.size();
    let ours = ours.filter(|ours| ours.head.size() >= size).ok_or_else(|| Ahead(there.head.clone()))?;
    let then = Head::try_from(source.page(&ours.head, size..size)?)?;
    ensure!(
        then.root() == there.head.root(),
        "it has other entries of this key than this node, so the key has signed two histories; make a new home and key"
    );
    Ok(())
}

fn all_pages(source: &dyn Source, head: &Head, mut range: Range<u64>) -> Result<Vec<Page>> {
    let mut pages = Vec::new();
    while !range.is_empty() {
        let page = source.page(head, range.clone())?;
        // Damage on disk must not go into a file that caches keep for ever.
        range.start =
            page.clone().verify().context("this node's log is damaged; run `attest db verify`")?.range().end;
        pages.push(page);
    }
    Ok(pages)
}

/// Takes out the outputs that the entries from `start` on retract, and with a `cache` adds those that they attest.
fn fill(
    bucket: &Bucket,
    cache: &mut Option<BinaryCache>,
    source: &dyn Source,
    head: &Head,
    mut start: u64,
) -> Result<()> {
    while start < head.size() {
        let page = source.page(head, start..head.size())?.verify()?;
        for (position, entry) in page.entries() {
            match Entry::parse(entry) {
                Ok(Entry::Attestation(build)) => cache.iter_mut().try_for_each(|cache| cache.add(&build))?,
                Ok(Entry::Retraction(it)) if it.position < position => {
                    let earlier = source.page(head, it.position..it.position + 1)?.verify()?;
                    if let Some(Ok(Entry::Attestation(build))) =
                        earlier.entries().next().map(|it| Entry::parse(it.1))
                    {
                        binary_cache::withdraw(bucket, &build)?;
                        cache.iter_mut().for_each(BinaryCache::forget);
                    }
                }
                _ => {}
            }
        }
        start = page.range().end;
    }
    Ok(())
}
