//! `attest publish`. It writes in the caller's process, which has the credentials and the rights.

use std::{io::Read, ops::Range, sync::Arc};

use anyhow::Result;
use attest_protocol::{
    SecretKey, decode, encode,
    log::{Head, Page, published::Listed},
    nix::PathInfo,
};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};

use super::Client;
use crate::{
    base::Metrics,
    bucket::Bucket,
    calls,
    db::Db,
    home::Keys,
    logs::Logs,
    nars::BuildArchive,
    published::{self, BinaryCache, Published, Source},
};

impl Client {
    /// Writes or updates this node's log as plain files, in a folder or at `s3://BUCKET/PREFIX`, and with `nars`
    /// its outputs as a binary cache. The node need not run.
    pub fn publish(&self, place: &str, nars: bool) -> Result<Published> {
        let home = &self.home;
        home.expect_open()?;
        let (place, signing) = (place.parse()?, Keys::load(home)?.signing);
        let keys = Vec::from_iter(home.retired_keys()?.iter().chain([&signing]).map(SecretKey::public));
        let (bucket, archive) = (Bucket::open(&place)?, BuildArchive::reading(home.data("kept")));
        let (kept, scratch) = (|info: &PathInfo| archive.nar(info.nar_hash), std::env::temp_dir());
        let nix = nars.then(|| self.nix()).transpose()?;
        let cache =
            || nix.as_ref().map(|nix| BinaryCache::open(&bucket, &signing, nix, &kept, &scratch)).transpose();
        if self.reload()? {
            return published::publish(&bucket, &keys, self, cache()?);
        }
        // The database's threads keep the rights with which it is opened.
        let (_lock, logs) = home.as_owner(|| {
            let (lock, db) = (home.lock()?, Db::open(&home.data("db"), &|_| Ok(()))?);
            Ok((lock, Logs::new(home, db, Arc::new(Metrics::new()?), home.policy_in_force()?, keys.clone())?))
        })?;
        published::publish(&bucket, &keys, &logs, cache()?)
    }
}

impl Source for Client {
    fn heads(&self) -> Result<Vec<Listed>> {
        Ok(decode(&BASE64.decode(self.call(calls::OwnHeads)?)?)?)
    }

    fn page(&self, head: &Head, Range { start, end }: Range<u64>) -> Result<Page> {
        let mut bytes = Vec::new();
        self.open(calls::OwnPage { head: BASE64.encode(encode(head)), start, end })?
            .read_to_end(&mut bytes)?;
        Ok(decode(&bytes)?)
    }
}
