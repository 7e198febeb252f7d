//! A log that has no node. Any number of jobs append to it at once, and each may be killed at any point.
//!
//! Two checkpoints of one size would convict the key. So a job first has the store settle the order: it tries
//! to create the file of the batch at the log's end, which only one job can. It signs checkpoints only over
//! batches that it has read back from there. Whatever a killed job has settled, the next one publishes.

use anyhow::{Context, Result, bail};
use attest_protocol::{
    SecretKey, Signed, decode, encode,
    limits::MESSAGE_BYTES,
    log::{
        Timestamp,
        published::{self, Batch, Listed, Tail},
    },
    record::Entry,
};

use super::{HEAD, TRIES, pages, read_index};
use crate::{
    base::clock,
    bucket::{Bucket, Caching},
};

pub(crate) struct SharedLog<'a> {
    pub bucket: &'a Bucket,
    pub key: &'a SecretKey,
    /// Whether the place is a binary cache too.
    pub has_nars: bool,
}

impl SharedLog<'_> {
    /// How many entries are settled. Fails if this key cannot append here.
    pub(crate) fn size(&self) -> Result<u64> {
        self.read().map(|tail| tail.size())
    }

    /// Appends entries, and publishes all that is settled with the time. Returns the size of the log.
    pub(crate) fn append(&self, entries: &[Entry]) -> Result<u64> {
        let entries = entries.iter().map(Entry::to_bytes).collect::<Result<Vec<_>, _>>();
        let (entries, mut tail) = (entries.context("an entry would not be valid")?, self.read()?);
        let mut left = &entries[..];
        for _ in 0..TRIES + entries.len() {
            if left.is_empty() {
                return self.publish(&mut tail).map(|()| tail.size());
            }
            let (batch, count) = tail.propose(self.key, left);
            self.bucket.create(&self.name(&tail), &encode(&batch), Caching::ForEver)?;
            // The answer to a write can be lost, so only the file says who has won.
            if self.settle_next(&mut tail)?.is_some_and(|won| won == batch) {
                left = &left[count..];
            }
            self.catch_up(&mut tail)?;
        }
        bail!("other jobs keep getting ahead in {}; run this one again", self.bucket.place())
    }

    fn read(&self) -> Result<Tail> {
        let (signer, mut read) = (self.key.id(), Vec::new());
        let mut tail = match read_index(self.bucket, &[signer], true)?.0.log(signer) {
            Some(Listed { head, .. }) => {
                for file in published::files(Tail::start_in(head.size()), head.size()) {
                    read.extend(pages::fetch(self.bucket, signer, &file)?);
                }
                Tail::of(head, &read)
                    .with_context(|| format!("the log in {} is damaged", self.bucket.place()))?
            }
            None => Tail::empty(signer),
        };
        self.catch_up(&mut tail).map(|()| tail)
    }

    fn catch_up(&self, tail: &mut Tail) -> Result<()> {
        while self.settle_next(tail)?.is_some() {}
        Ok(())
    }

    fn settle_next(&self, tail: &mut Tail) -> Result<Option<Signed<Batch>>> {
        let name = self.name(tail);
        let Some(file) = self.bucket.get(&name, MESSAGE_BYTES as u64 + 16)? else { return Ok(None) };
        let settled = decode(&file.bytes).and_then(|batch| tail.settle(&batch).map(|()| Some(batch)));
        settled.with_context(|| {
            format!("nothing is signed, because someone else has written {name} in {}", self.bucket.place())
        })
    }

    fn publish(&self, tail: &mut Tail) -> Result<()> {
        for _ in 0..TRIES {
            let (mut index, file) = read_index(self.bucket, &[self.key.id()], true)?;
            // After the index, so that no job is ahead of this one.
            self.catch_up(tail)?;
            let start = index.log(self.key.id()).map_or(0, |log| log.head.size());
            let Some(head) = tail.head(self.key).filter(|head| head.size() >= start) else { return Ok(()) };
            let pages_of = |file| tail.pages(self.key, file).context("a file of the log is out of reach");
            pages::write(self.bucket, &head, start.max(tail.start()), pages_of)?;
            let time = Timestamp::sign(self.key, &head, clock::now());
            (index.logs, index.nars) = (vec![Listed::new(head, Some(time))], index.nars || self.has_nars);
            if self.bucket.replace(HEAD, &index.to_bytes(), file.as_ref())? {
                return Ok(());
            }
        }
        bail!("`{HEAD}` in {} keeps changing; the next job publishes these entries", self.bucket.place())
    }

    /// It has no key in it, so that two keys which start in one place at once find each other.
    fn name(&self, tail: &Tail) -> String {
        format!("batches/{}/{}", tail.size() >> 12, tail.size())
    }
}
