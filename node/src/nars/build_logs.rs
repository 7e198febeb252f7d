//! Getting a build's log, from this node's archive or from a connected builder.

use std::io::Read;

use anyhow::{Result, bail};
use attest_protocol::{PublicKey, nix::StorePath, text, wire::Ask};

use super::Nars;
use crate::base::{blocking, limits};

impl Nars {
    /// The name of a builder, and its log. `own` is this node's key.
    pub(crate) async fn build_log(
        &self,
        drv: &StorePath,
        own: &PublicKey,
        builder: Option<String>,
    ) -> Result<(String, String)> {
        let read = |log: &mut dyn Read| {
            let mut bytes = Vec::new();
            log.read_to_end(&mut bytes).map(|_| text::printable(&String::from_utf8_lossy(&bytes)))
        };
        let wanted = |key: &PublicKey| {
            let operator = self.parts.logs.read(|trust, _| trust.signer(key.id())?.operator.clone());
            builder.as_ref().is_none_or(|name| {
                [Some(key.name().to_owned()), Some(key.to_string()), operator].contains(&Some(name.clone()))
            })
        };
        if let Some(mut log) = self.parts.archive.log(drv).filter(|_| wanted(own)) {
            return Ok((own.name().to_owned(), blocking(move || read(&mut log)).await?));
        }
        let peers = self.parts.network.peers().borrow().connected.clone();
        let mut builders: Vec<_> = peers
            .into_iter()
            .filter_map(|(id, peer)| Some((id, peer.card.filter(|card| card.builder)?)))
            .collect();
        builders
            .sort_by_key(|(_, card)| (!self.parts.logs.follows(card.signer()), card.key.name().to_owned()));
        for (peer, card) in builders.into_iter().filter(|(_, card)| wanted(&card.key)) {
            // Replacing unprintable bytes can triple a log's length.
            let limit = 3 * limits::BUILD_LOG_BYTES as u64;
            if let Ok(exchange) = self.parts.network.ask(peer, &Ask::BuildLog(drv.clone())).await
                && let Ok(log) = exchange.receive_bytes(limit, read).await
            {
                return Ok((card.key.name().to_owned(), log));
            }
        }
        let named = builder.map(|name| format!(" named {}", text::one_line(&name))).unwrap_or_default();
        bail!("no connected builder{named} has a log of {drv}; see `attest status` for who is connected")
    }
}
