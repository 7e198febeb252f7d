//! Checking and repairing the database, with what the marks say that it held.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    trust::{Ledger, Trust},
};

use super::{Logs, marks::Marks};
use crate::{
    base::blocking,
    db::{self, DatabaseReport, Watch},
    home::Home,
};

/// A check reads everything, so an error that it does not confirm must not start another at once.
const CHECK_EVERY: Duration = Duration::from_secs(600);

/// Repairs the database of a home that is locked, and whose node has it closed. Blocks.
pub(crate) fn repair(home: &Home, watch: Watch) -> Result<DatabaseReport> {
    let marks = Marks::open(home)?;
    let held =
        Vec::from_iter(marks.signers().into_iter().map(|signer| (signer, marks.get(signer).extent.held())));
    let mut report = db::repair(&home.data("db"), &held, watch)?;
    for log in report.logs.iter().filter(|log| log.sound < log.size) {
        marks.change(log.signer, |mark| [log.size, log.sound].map(|held| mark.extent.set_held(held)));
        marks.save(log.signer);
    }
    // What an earlier repair left to fetch is still missing.
    let trust = home.policy().and_then(|policy| Ok(Trust::new(policy, &Ledger::default())?));
    let own = home.identity().map(|identity| identity.public_key.id());
    let listed = trust.iter().flat_map(Trust::signers).map(|signer| (signer.key.id(), signer.until));
    listed
        .chain(own.map(|own| (own, None)))
        .for_each(|(signer, until)| marks.expect(&mut report, signer, until));
    Ok(report)
}

impl Logs {
    /// Returns once the open database is known to need a repair. It is checked when a read has met damage.
    pub(crate) async fn await_damage(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if db::suspicion().is_some() {
                let logs = self.clone();
                if blocking(move || logs.verify().1).await {
                    return;
                }
                db::clear_suspicion();
                tokio::time::sleep(CHECK_EVERY).await;
            }
        }
    }

    /// Checks the open database. Returns whether it needs a repair, and does not only wait for peers. Blocks.
    pub(crate) fn verify(&self) -> (DatabaseReport, bool) {
        let _pruning = self.pruning.lock();
        let mut report = self.db.verify();
        let needs_repair = report.is_damaged();
        for signer in self.followed() {
            let until = self.read(|trust, _| trust.signer(signer)?.until);
            self.marks.expect(&mut report, signer, until);
        }
        (report, needs_repair)
    }
}

impl Marks {
    /// Has the report ask for a log's lost entries, as far as they would count.
    fn expect(&self, report: &mut DatabaseReport, signer: KeyId, until: Option<u64>) {
        let mark = self.get(signer);
        if mark.fork.is_none() && mark.extent.held() < mark.extent.most_held() {
            report.expect(signer, mark.extent.most_held().min(until.unwrap_or(u64::MAX)));
        }
    }
}
