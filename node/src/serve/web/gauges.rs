//! The metrics that are read from the survey and the policy at each scrape.

use std::collections::BTreeMap;

use anyhow::Result;
use parking_lot::Mutex;
use prometheus::{IntGauge, IntGaugeVec, Opts};

use super::{
    Web,
    survey::{Counter, Filter},
    views::Standing,
};
use crate::base::Metrics;

/// Operators that get series of their own: the first by name. Their names are from the policy.
const OPERATORS: usize = 64;
/// Logs that get series of their own: the first by key.
const LOGS: usize = 256;

pub(super) struct Gauges {
    outputs: IntGaugeVec,
    compared: IntGaugeVec,
    signers: IntGaugeVec,
    votes: IntGaugeVec,
    last_entry: IntGaugeVec,
    log_age: IntGaugeVec,
    set_aside: IntGaugeVec,
    disputed_evaluations: IntGauge,
    contradicted: IntGauge,
    self_sufficient: IntGauge,
    unreachable: IntGauge,
    survey_lag: IntGauge,
    backlog: IntGauge,
    database: IntGauge,
    unwritable: IntGauge,
    /// Keeps one scrape from seeing another's half-set series.
    scraping: Mutex<()>,
}

impl Gauges {
    pub(super) fn new(metrics: &Metrics) -> Result<Self> {
        let gauge = |name, help| metrics.add(IntGauge::new(name, help)?);
        let by = |name, help, label| metrics.add(IntGaugeVec::new(Opts::new(name, help), &[label])?);
        let version = by("build_info", "Always 1. The label is the release.", "version")?;
        version.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        Ok(Self {
            outputs: by("outputs", "Attested outputs, by their plain verdict.", "status")?,
            compared: by("compared_outputs", "Outputs whose counted votes can be compared.", "result")?,
            signers: by("signers", "Keys of the policy, by their standing.", "standing")?,
            votes: by("votes", "Standing votes of an operator's keys.", "operator")?,
            last_entry: by(
                "last_entry_timestamp_seconds",
                "When an operator that can vote last built or evaluated, by its own word, or 0.",
                "operator",
            )?,
            log_age: by(
                "log_age_seconds",
                "Since a signer last signed the time with a checkpoint that is held.",
                "signer",
            )?,
            set_aside: by(
                "log_set_aside",
                "1 while a log's votes are set aside, because it lacks its end or is too old.",
                "signer",
            )?,
            disputed_evaluations: gauge(
                "disputed_evaluations",
                "Flake attributes whose meaning is disputed.",
            )?,
            contradicted: gauge(
                "contradicted_paths",
                "Paths for which builds agree with each other and not with a cache.",
            )?,
            self_sufficient: gauge(
                "self_sufficient",
                "1 if this node has no configured peer, and only its own key and caches vote.",
            )?,
            unreachable: gauge("unreachable_rules", "Rules that too few able operators remain to meet.")?,
            survey_lag: gauge("survey_lag_entries", "Stored entries that the counts do not cover yet.")?,
            backlog: gauge("backlog_derivations", "Derivations that wait for this builder's idle time.")?,
            database: gauge("database_bytes", "The size of the database on disk.")?,
            unwritable: gauge("database_unwritable", "1 once a write to the database has failed.")?,
            scraping: Mutex::default(),
        })
    }

    /// All of the node's metrics, as text.
    pub(super) fn scrape(&self, web: &Web) -> String {
        let _alone = self.scraping.lock();
        if let Err(error) = self.refresh(web) {
            tracing::warn!("some metrics are stale: {error}");
        }
        web.parts.metrics.text()
    }

    fn refresh(&self, web: &Web) -> Result<()> {
        let signed = |count: u64| count.try_into().unwrap_or(i64::MAX);
        let set =
            |family: &IntGaugeVec, label: &str, count| family.with_label_values(&[label]).set(signed(count));
        let (db, state) = (web.parts.logs.db(), web.survey.state());
        self.database.set(signed(db.disk_bytes()));
        self.backlog.set(signed(web.parts.backlog.preview(None, 0)?.waiting as u64));
        self.unwritable.set(db.has_failed().into());
        self.disputed_evaluations.set(signed(web.survey.disputed_evaluations()?.len() as u64));
        self.contradicted.set(signed(web.parts.voters.contradicted()?.len() as u64));
        self.survey_lag.set(signed(web.survey.lag().entries));

        let trust = web.parts.logs.read(|trust, _| trust.clone());
        let able = trust.able_operators();
        self.unreachable.set(trust.policy().rules().filter(|rule| !rule.is_met(&able)).count() as i64);
        let is_alone = trust.signers().all(|signer| web.parts.logs.is_own(signer.key.id()))
            && web.parts.settings.config().network.peers.0.is_empty();
        self.self_sufficient.set((is_alone && trust.caches().next().is_some()).into());
        for standing in Standing::ALL {
            let count = trust.signers().filter(|signer| Standing::of(signer) == standing).count();
            set(&self.signers, standing.name(), count as u64);
        }
        for filter in Filter::STATUSES {
            set(&self.outputs, filter.name(), web.survey.count(Counter::Outputs(filter))?);
        }
        for filter in [Filter::Reproduced, Filter::Differing] {
            set(&self.compared, filter.name(), web.survey.count(Counter::Outputs(filter))?);
        }

        self.log_age.reset();
        self.set_aside.reset();
        for signer in trust.signers().take(LOGS) {
            let key = signer.key.to_string();
            web.parts.logs.age(signer.key.id()).into_iter().for_each(|age| set(&self.log_age, &key, age));
            set(&self.set_aside, &key, (signer.operator.is_some() && signer.set_aside.is_some()).into());
        }
        let mut keys: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for signer in trust.signers() {
            if let Some(operator) = &signer.operator {
                keys.entry(operator).or_default().push(signer.key.id());
            }
        }
        self.votes.reset();
        self.last_entry.reset();
        for (operator, keys) in keys.into_iter().take(OPERATORS) {
            let votes = keys.iter().map(|key| web.survey.count(Counter::Votes(*key)));
            set(&self.votes, operator, votes.sum::<Result<_, _>>()?);
            if able.contains(operator) {
                set(
                    &self.last_entry,
                    operator,
                    keys.iter().map(|key| state.cursor(*key).time).max().unwrap_or(0),
                );
            }
        }
        Ok(())
    }
}
