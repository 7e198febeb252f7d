//! Taking requests back. A builder that is away must hear of it too, so the id is kept until the request would
//! have expired.

use std::{collections::HashSet, time::Duration};

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    log::Hash,
    text,
    wire::{Ask, Reply},
};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::{Requests, listing::RequestReport};
use crate::{
    base::{blocking, clock, limits},
    db::Record,
    network::Refusal,
};

/// The fewest characters of an id that name a request.
const SHORTEST_ID: usize = 4;
/// How soon a builder that did not answer is told again.
const RETRY: Duration = Duration::from_secs(5);

/// By the request's id.
#[derive(Serialize, Deserialize)]
struct Cancelled {
    request: Hash,
    expires: u64,
}

impl Record for Cancelled {
    const TABLE: u8 = b'C';
    const SYNCED: bool = true;
}

impl Requests {
    /// Cancels the requests whose ids begin so, or else all that are open, with those that follow them. It cancels
    /// none unless each id names one. Blocks.
    pub(crate) fn cancel(&self, ids: Option<&[String]>) -> Result<Vec<RequestReport>> {
        let mut chosen = self.list(ids.is_some());
        if let Some(ids) = ids {
            let named = ids.iter().map(|id| self.named(id)).collect::<Result<HashSet<_>>>()?;
            chosen.retain(|report| named.contains(&report.id));
        }
        // Only now, since making a report may follow a request up.
        let (_alone, db) = (self.following.lock(), self.parts.logs.db());
        for made in self.all().iter().filter(|made| chosen.iter().any(|it| it.id == made.first())) {
            let request = made.request.id();
            db.put(&request.0, &Cancelled { request, expires: made.request.expires })?;
            self.close(request)?;
        }
        self.made.send_replace(());
        self.cancellations.send_replace(());
        Ok(chosen)
    }

    /// The first of the family of the request whose id begins so.
    fn named(&self, id: &str) -> Result<Hash> {
        let (id, mut all) = (text::one_line(id).to_lowercase(), self.all());
        ensure!(id.len() >= SHORTEST_ID, "`{id}` is too short for a request's id; see `attest requests`");
        all.retain(|made| made.request.id().to_string().starts_with(&id));
        match &all[..] {
            [only] => Ok(only.first()),
            [] => bail!("no open request has the id `{id}`; see `attest requests`"),
            _ => bail!("several requests begin with `{id}`; `attest requests --json` has their whole ids"),
        }
    }

    /// Why a request is not open. Blocks.
    pub(super) fn gone(&self, request: Hash) -> &'static str {
        match self.parts.logs.db().get::<Cancelled>(&request.0) {
            Ok(Some(_)) => "the request has been cancelled",
            _ => "the request has expired; submit it again",
        }
    }

    /// Tells a builder of every cancelled request, and then of each new one. It never ends.
    pub(super) async fn tell_cancelled(self: &std::sync::Arc<Self>, builder: PeerId) {
        let (mut changes, mut told) = (self.cancellations.subscribe(), HashSet::new());
        loop {
            let this = self.clone();
            let all = blocking(move || this.cancelled()).await;
            let new = Vec::from_iter(all.iter().filter(|id| !told.contains(*id)).copied());
            match self.tell(builder, new).await {
                // A builder of the first release does not know the ask, and finishes what it has.
                Err(error) if !error.downcast_ref().is_some_and(Refusal::is_lasting) => {
                    tokio::time::sleep(RETRY).await
                }
                _ => {
                    told = HashSet::from_iter(all);
                    drop(changes.changed().await);
                }
            }
        }
    }

    pub(super) async fn tell(&self, builder: PeerId, cancelled: Vec<Hash>) -> Result<()> {
        if cancelled.is_empty() {
            return Ok(());
        }
        if let Some(own) = self.own_builder(builder).cloned() {
            blocking(move || own.withdraw(builder, &cancelled)).await;
            return Ok(());
        }
        let mut exchange = self.parts.network.ask(builder, &Ask::Cancel(cancelled)).await?;
        if matches!(exchange.reply().await?, Reply::Done) { Ok(()) } else { Err(exchange.unexpected()) }
    }

    /// It forgets those that have expired, and past the limit those that will do so first. Blocks.
    fn cancelled(&self) -> Vec<Hash> {
        let db = self.parts.logs.db();
        let mut all = Vec::from_iter(db.list::<Cancelled>(&[]).flatten());
        all.sort_by_key(|it| std::cmp::Reverse(it.expires));
        let kept = all.partition_point(|it| it.expires > clock::now()).min(limits::REQUESTS);
        all.drain(kept..).for_each(|it| drop(db.remove::<Cancelled>(&it.request.0)));
        all.into_iter().map(|it| it.request).collect()
    }
}
