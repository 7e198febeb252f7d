//! Reading what a builder's builds print, while they run.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use attest_protocol::{
    KeyId,
    log::Hash,
    text,
    wire::{Ask, Reply},
};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};

use super::Requests;
use crate::network::Refusal;

/// How long a builder has for one reply. The caller has progress to show meanwhile, and asks again.
const WITHIN: Duration = Duration::from_secs(5);

/// For each request of a family, the number of the next line, or `None` after its last.
pub(crate) type Cursor = Vec<(Hash, Option<u64>)>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Lines {
    pub lines: Vec<String>,
    pub cursor: Cursor,
}

impl Requests {
    /// The next lines of a request and of those that follow it. It fails only if the builder gives none at all.
    pub(crate) async fn lines(&self, request: Hash, builder: KeyId, cursor: Cursor) -> Result<Lines> {
        let (mut read, peer) =
            (Lines { lines: Vec::new(), cursor: Vec::new() }, self.peer_of(request, builder));
        for id in self.family(request).iter().map(|made| made.request.id()) {
            let mut next = cursor.iter().find(|(known, _)| *known == id).map_or(Some(0), |(_, next)| *next);
            if let (Some(wanted), Some(peer)) = (next, peer) {
                match self.ask_lines(peer, id, wanted).await {
                    Ok(Reply::Lines { start, lines, ended }) => {
                        next = (!ended).then(|| start.saturating_add(lines.len() as u64));
                        read.lines.extend(
                            (start > wanted).then(|| format!("[{} lines are left out]", start - wanted)),
                        );
                        read.lines.extend(lines.iter().map(|line| text::printable(line).replace('\n', " ")));
                    }
                    Err(error) if error.downcast_ref().is_some_and(Refusal::is_lasting) => bail!(error),
                    _ => {}
                }
            }
            read.cursor.push((id, next));
        }
        Ok(read)
    }

    async fn ask_lines(&self, peer: PeerId, request: Hash, start: u64) -> Result<Reply> {
        if let Some(own) = self.own_builder(peer) {
            return Ok(own.lines(peer, request, start));
        }
        let asked =
            async { self.parts.network.ask(peer, &Ask::Lines { request, start }).await?.reply().await };
        tokio::time::timeout(WITHIN, asked).await.context("the builder is slow")?
    }

    fn peer_of(&self, request: Hash, builder: KeyId) -> Option<PeerId> {
        let open = self.open.lock();
        let (peer, _) = open.get(&request)?.builders.iter().find(|(_, heard)| heard.key.id() == builder)?;
        Some(*peer)
    }
}
