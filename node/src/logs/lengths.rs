//! How long each log is known to be, and when its signer last said so. All of it blocks.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use anyhow::{Result, bail};
use attest_protocol::{
    KeyId, Signed,
    log::{Checkpoint, Log, Timestamp},
    sync::{Extent, Holdings},
    wire::{DetailedTip, Vouched},
};

use super::Logs;
use crate::{
    base::clock,
    db::{self, Record},
};

/// By the signer. It is here too, so that losing the mark loses nothing. It is written only when it says
/// more than the log does.
impl Record for Extent {
    const TABLE: u8 = b'L';
    const SYNCED: bool = false;
}

impl Logs {
    pub(crate) fn extent(&self, signer: KeyId) -> Extent {
        self.marks.get(signer).extent
    }

    /// The latest time at which a log is known to have had no more than is held, in seconds since 1970.
    pub(crate) fn signed_time(&self, signer: KeyId) -> Option<u64> {
        self.marks.get(signer).timestamp?.time(clock::now())
    }

    /// The seconds since then.
    pub(crate) fn age(&self, signer: KeyId) -> Option<u64> {
        Some(clock::now().saturating_sub(self.signed_time(signer)?))
    }

    /// Our tip of a followed log, for an ask.
    pub(crate) fn asking_tip(&self, signer: KeyId) -> Option<DetailedTip> {
        let time = self.signed_time(signer).unwrap_or(0);
        let tip = DetailedTip::asking(self.tip(signer)?, self.extent(signer).known(), time);
        Some(tip.with_whole_from(self.db.log(signer).whole_from()))
    }

    /// The most that a log's signer is known to have said of it.
    pub(crate) fn vouched(&self, signer: KeyId) -> Vouched {
        let (mark, log) = (self.marks.get(signer), self.db.log(signer));
        let checkpoint = mark.extent.largest().or(log.head().map(|head| head.checkpoint())).cloned();
        Vouched { checkpoint, timestamp: mark.timestamp }
    }

    /// Takes in what a peer has passed on of that.
    pub(crate) fn hear(&self, signer: KeyId, vouched: Vouched) -> Result<()> {
        let _writing = self.writing.lock();
        if !self.follows(signer) || self.db.log(signer).fork().is_some() {
            return Ok(());
        }
        if let Some(timestamp) =
            vouched.timestamp.filter(|it| it.time(clock::now()) > self.signed_time(signer))
        {
            self.marks.change(signer, |mark| mark.next_timestamp = Some(timestamp));
        }
        self.observe(signer, vouched.checkpoint.as_ref())?;
        self.save_mark(signer)
    }

    /// The caller holds `writing`, and then saves the mark.
    pub(super) fn keep_timestamp(&self, timestamp: Signed<Timestamp>) {
        let signer = timestamp.signer();
        self.marks.change(signer, |mark| (mark.timestamp, mark.next_timestamp) = (Some(timestamp), None));
        self.judge(signer);
    }

    /// Notes the log as it is now, and a peer's verified checkpoint. The caller holds `writing`, and then
    /// saves the mark.
    pub(super) fn observe(&self, signer: KeyId, seen: Option<&Checkpoint>) -> Result<()> {
        let updated = self.marks.change(signer, |mark| {
            if self.is_own(signer) && seen.is_some_and(|seen| seen.size() > mark.extent.known()) {
                self.has_seen_lost_own.store(true, Ordering::SeqCst);
            }
            let log = self.db.log(signer);
            mark.extent.update(&log, seen)?;
            if let Some(next) = mark.next_timestamp.take_if(|next| next.size() <= log.size())
                && next.is_of(&log)?
            {
                mark.timestamp = Some(next);
            }
            anyhow::Ok(())
        });
        self.judge(signer);
        updated
    }

    pub(super) fn save_mark(&self, signer: KeyId) -> Result<()> {
        self.marks.save(signer).map_or(Ok(()), |mark| self.copy_to_database(signer, &mark.extent))
    }

    fn copy_to_database(&self, signer: KeyId, extent: &Extent) -> Result<()> {
        let says_more = extent.held() < extent.known() || extent.is_forked();
        if says_more { self.db.put(&signer.0, extent) } else { Ok(()) }
    }

    /// Stops waiting for entries that a log has lost. The caller holds `writing`.
    pub(super) fn give_up_lost(&self, signer: KeyId) -> Result<()> {
        self.db.remove::<Extent>(&signer.0)?;
        self.marks.change(signer, |mark| mark.extent.give_up_lost());
        self.judge(signer);
        self.save_mark(signer)
    }

    /// Fills in what either the marks or the database lack. Fails if the database has lost entries.
    pub(super) fn compare_marks(&self) -> Result<()> {
        for signer in BTreeSet::from_iter([self.marks.signers(), self.db.signers(), self.followed()].concat())
        {
            let (mark, log) = (self.marks.get(signer), self.db.log(signer));
            if log.size() < mark.extent.held() {
                let (now, before) = (log.size(), mark.extent.held());
                bail!(db::damaged(&format!(
                    "it holds {now} of the {before} entries that it had of {signer}"
                )));
            }
            if let Some(fork) = mark.fork.as_ref().filter(|_| log.fork().is_none()) {
                tracing::warn!("the database had lost the conviction of {signer}, which is now put back");
                self.db.convict(fork)?;
            }
            let copy = self.db.get::<Extent>(&signer.0)?;
            self.marks.change(signer, |mark| {
                mark.fork = mark.fork.take().or(log.fork().cloned());
                copy.iter().for_each(|copy| mark.extent.merge(copy));
                mark.extent.update(&log, None)
            })?;
            self.marks.save(signer);
            self.copy_to_database(signer, &self.extent(signer))?;
        }
        Ok(())
    }
}
