//! Listing, cancelling and watching this node's requests.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use attest_protocol::{PublicKey, log::Hash, nix::StorePath};

use super::Client;
use crate::{
    calls,
    requests::{Cursor, RequestReport},
};

/// How far one builder's log of one request has been read.
#[derive(Debug)]
pub struct LogCursor {
    request: Hash,
    builder: PublicKey,
    cursor: Cursor,
}

impl LogCursor {
    /// Before the first line.
    pub fn new(request: Hash, builder: PublicKey) -> Self {
        Self { request, builder, cursor: Cursor::new() }
    }
}

impl Client {
    /// The open requests, oldest first. With `all`, also the decided ones that have not expired.
    pub fn requests(&self, all: bool) -> Result<Vec<RequestReport>> {
        self.call(calls::ListRequests(all))
    }

    /// Cancels the requests whose ids begin so, or else all that are open, and returns them as they were.
    pub fn cancel_requests(&self, ids: Option<Vec<String>>) -> Result<Vec<RequestReport>> {
        self.call(calls::CancelRequests(ids))
    }

    /// The next lines that a builder's builds have printed, each after the name of its package.
    pub fn read_log(&self, log: &mut LogCursor) -> Result<Vec<String>> {
        let read = self.call(calls::BuildLines {
            request: log.request,
            builder: log.builder.id(),
            cursor: log.cursor.clone(),
        })?;
        log.cursor = read.cursor;
        Ok(read.lines)
    }

    /// Puts derivations in order, each after all that it is built from, and gives each the deepest of the `faulty`
    /// ones below it. Those that the store lacks come last.
    pub fn trace_faults(
        &self,
        drvs: &[StorePath],
        faulty: &HashSet<StorePath>,
    ) -> Result<Vec<(StorePath, Option<StorePath>)>> {
        let (nix, wanted) = (self.nix()?, HashSet::<_>::from_iter(drvs));
        let (here, absent): (Vec<_>, Vec<_>) = drvs.iter().cloned().partition(|drv| nix.real(drv).exists());
        let (mut causes, mut ordered) = (HashMap::<StorePath, StorePath>::new(), Vec::new());
        for info in nix.closure(&here)? {
            let below = info.dependencies().find_map(|path| causes.get(path)).cloned();
            let cause = below.clone().or_else(|| faulty.get(&info.path).cloned());
            causes.extend(cause.map(|cause| (info.path.clone(), cause)));
            ordered.extend(wanted.contains(&info.path).then_some((info.path, below)));
        }
        Ok(ordered.into_iter().chain(absent.into_iter().map(|drv| (drv, None))).collect())
    }
}
