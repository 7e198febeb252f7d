//! The node and its counts.

use std::collections::BTreeMap;

use attest_protocol::nix::StorePath;
use serde::Serialize;

use super::{lists::Summary, output::Failure};
use crate::{
    base::clock,
    serve::web::{
        Refusal, Web,
        params::Params,
        survey::{Counter, DAY, Filter, Lag},
    },
};

/// Contradicted paths that are listed.
const CONTRADICTED: usize = 100;

#[derive(Serialize)]
pub(in crate::serve::web) struct Overview {
    pub name: String,
    pub version: &'static str,
    pub nix: String,
    pub rule: String,
    pub deep: bool,
    pub trusts_nobody: bool,
    pub builder: bool,
    pub peers: usize,
    pub signers: usize,
    pub database_bytes: u64,
    pub problems: Vec<String>,
    pub contradicted: Vec<StorePath>,
    pub outputs: BTreeMap<Filter, u64>,
    pub lag: Lag,
    pub latest: Vec<Summary>,
    pub failures: Vec<Failure>,
}

/// The compared outputs whose last vote is of one day.
#[derive(Serialize)]
pub(in crate::serve::web) struct Day {
    pub time: u64,
    pub reproduced: u64,
    pub differing: u64,
}

impl Web {
    pub(in crate::serve::web) fn overview(&self) -> Result<Overview, Refusal> {
        let (status, state) = (self.parts.status.read()?, self.survey.state());
        let (trust, mut problems) = (status.trust, status.problems);
        let trusts_nobody =
            trust.signers.iter().all(|signer| signer.operator.is_none()) && trust.caches.is_empty();
        // A builder for others needs no quorum of its own.
        for rule in trust
            .rules
            .iter()
            .filter(|rule| rule.weakest_quorum.is_none() && !(trusts_nobody && status.builder.is_some()))
        {
            let problem = match trusts_nobody {
                true => "this node trusts nobody, so it accepts nothing".to_owned(),
                false => format!("too few operators can vote to meet the rule {}", rule.rule),
            };
            problems.push(format!("{problem}; {}", trust.remedy(rule)));
        }
        let convicted =
            trust.signers.iter().filter(|signer| signer.convicted).map(|signer| signer.key.name());
        problems.extend(convicted.map(|name| format!("{name} signed two histories, so its votes are void")));

        let filters = Filter::STATUSES.into_iter().chain([Filter::Differing, Filter::Reproduced]);
        let counts =
            filters.map(|filter| self.survey.count(Counter::Outputs(filter)).map(|count| (filter, count)));
        let latest = self.rows(state.latest.clone())?.into_iter().map(|row| self.summary(row));
        let mut failures = Vec::new();
        for (signer, position) in state.failures.iter().filter(|(signer, _)| self.parts.logs.follows(*signer))
        {
            if let Some(attest_protocol::record::Entry::Failure(it)) =
                self.parts.logs.db().entry(*signer, *position)?
            {
                failures.push(self.failure(*signer, it));
            }
        }
        Ok(Overview {
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            nix: status.nix,
            rule: trust.rules.first().map(|rule| rule.rule.clone()).unwrap_or_default(),
            deep: trust.deep,
            trusts_nobody,
            builder: status.builder.is_some(),
            peers: status.peers.iter().filter(|peer| peer.connected).count(),
            signers: trust.signers.len(),
            database_bytes: status.disk_bytes,
            // Before the counts, so that no lag means that they are complete.
            lag: self.survey.lag(),
            outputs: counts.collect::<Result<_, _>>()?,
            latest: latest.collect::<Result<_, _>>()?,
            problems,
            contradicted: status.contradicted.into_iter().take(CONTRADICTED).collect(),
            failures,
        })
    }

    /// The last days, in UTC, ending with today.
    pub(in crate::serve::web) fn history(&self, params: &Params) -> Result<Vec<Day>, Refusal> {
        let first = (clock::now() / DAY + 1).saturating_sub(params.days() as u64);
        let days = (first..).zip(self.survey.days(first, params.days())?);
        Ok(days
            .map(|(day, [reproduced, differing])| Day { time: day * DAY, reproduced, differing })
            .collect())
    }
}
