//! Hands each call to the part of the node that answers it.

use std::{io::Read, sync::Arc, time::Duration};

use anyhow::{Result, bail, ensure};
use attest_protocol::{nix::StorePath, record::Retraction, sync::Holdings, text, trust::Evidence, wire::Ask};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Notify;

use crate::{
    base::{blocking, limits},
    builder::Builder,
    calls::Call,
    home::{Home, Settings},
    logs::OwnLog,
    nars::{BuildArchive, Nar},
    network::Network,
    nix::About,
    requests::Requests,
    serve::reload::Reloader,
    verdicts::{BuilderStatus, NodeStatus, PeerStatus, Reporter, TrustReport},
};

pub(crate) struct Desk {
    pub home: Home,
    pub about: About,
    pub reporter: Reporter,
    pub own: Arc<OwnLog>,
    pub archive: Arc<BuildArchive>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub reloader: Arc<Reloader>,
    pub requests: Arc<Requests>,
    pub builder: Option<Arc<Builder>>,
    /// Tells the node to close its database, repair it and start again.
    pub repair: Notify,
}

pub(super) struct Reply(pub Box<RawValue>, pub Rest);

/// What happens after the line of JSON.
pub(super) enum Rest {
    None,
    Bytes(Vec<u8>),
    Nar(Box<Nar>),
    Repair,
}

fn json(value: impl Serialize) -> Result<Reply> {
    then(value, Rest::None)
}

fn then(value: impl Serialize, rest: Rest) -> Result<Reply> {
    Ok(Reply(serde_json::value::to_raw_value(&value)?, rest))
}

impl Desk {
    pub(super) async fn answer(self: &Arc<Self>, call: Call) -> Result<Reply> {
        match call {
            Call::Nar { info, signers } => {
                then((), Rest::Nar(Box::new(self.reporter.cache.obtain(&info, &signers).await?)))
            }
            Call::Ops(call) => json(crate::calls::ops::answer(self, call).await?),
            Call::Flakes(call) => json(crate::calls::flakes::answer(self, call).await?),
            Call::Store(call) => json(crate::calls::store::answer(self, call).await?),
            Call::BuildLog { target, builder } => json(self.build_log(target, builder).await?),
            call => {
                if matches!(
                    call,
                    Call::Retract { .. } | Call::Revoke { .. } | Call::Rotate | Call::Checked(_)
                ) {
                    // If it is still not safe by then, signing says why.
                    drop(tokio::time::timeout(Duration::from_secs(10), self.own.ready(|_| {})).await);
                }
                let this = self.clone();
                blocking(move || this.answer_blocking(call)).await
            }
        }
    }

    fn answer_blocking(&self, call: Call) -> Result<Reply> {
        let reporter = &self.reporter;
        match call {
            Call::Status => json(self.status()?),
            Call::Query { targets, deep } => json(reporter.query(&targets, deep)?),
            Call::Submit { targets, closure, seconds } => {
                let drvs = targets
                    .iter()
                    .map(|target| reporter.derivation_of(target))
                    .collect::<Result<Vec<_>>>()?;
                let request = self.requests.submit(&drvs, closure, Duration::from_secs(seconds))?;
                json((request, self.requests.derivations(request)))
            }
            Call::SubmitRuntime { targets, closure, seconds } => {
                let targets = targets.iter().map(|(target, names)| self.chosen(target, names));
                let targets = targets.collect::<Result<Vec<_>>>()?;
                let request =
                    self.requests.submit_runtime(&targets, closure, Duration::from_secs(seconds))?;
                json((request, self.requests.derivations(request)))
            }
            Call::RuntimeResults(request) => {
                let deciding = self.requests.runtime_closure(request)?.unwrap_or_default();
                let mut subjects = reporter.subjects(&self.requests.derivations(request))?;
                subjects.retain(|it| {
                    it.out.as_ref().or(it.drv.as_ref()).is_some_and(|path| deciding.contains(path))
                });
                json(reporter.reports(subjects, false)?)
            }
            Call::Checked(builds) => json(builds.sign(
                &self.own,
                &reporter.logs,
                &self.archive,
                &reporter.voters,
                self.settings.config().builder.keep.0,
            )?),
            Call::Progress(request) => json(self.requests.progress(request)?),
            Call::Audit { roots, deep } => json(reporter.audit(&roots, deep)?),
            Call::Differences(targets) => json(reporter.differences(&targets)?),
            Call::CacheDifferences(targets) => json(reporter.cache_differences(&targets)?),
            Call::Exceptions { targets, operator } => json(reporter.exceptions(&targets, &operator)?),
            Call::Proof { targets, deep } => then((), Rest::Bytes(reporter.proof(&targets, deep)?)),
            Call::Retract { targets, reason } => json(self.retract(&targets, &text::one_line(&reason))?),
            Call::Revoke { keep, reason } => json(self.own.revoke(keep, text::one_line(&reason))?),
            Call::Rotate => json(self.own.rotate()?),
            Call::ResumeSigning => json(self.own.resume()?),
            Call::VerifyDatabase => {
                let report = reporter.logs.db().verify();
                then(&report, if report.is_damaged() { Rest::Repair } else { Rest::None })
            }
            // Every call reloads the settings, and the others are answered above.
            _ => json(()),
        }
    }

    /// A target's derivation, with the outputs that the target stands for, or none for all.
    fn chosen(&self, target: &StorePath, names: &[String]) -> Result<(StorePath, Vec<StorePath>)> {
        let subjects = self.reporter.subjects(std::slice::from_ref(target))?;
        let named = |name: &String| subjects.iter().find(|it| it.output.as_ref() == Some(name));
        if let Some(name) = names.iter().find(|name| named(name).is_none()) {
            bail!("{target} has no output `{}`", text::one_line(name));
        }
        let outs = match target.is_derivation() {
            true => names.iter().filter_map(|name| named(name)?.out.clone()).collect(),
            false => subjects.iter().filter_map(|it| it.out.clone()).collect(),
        };
        Ok((self.reporter.derivation_of(target)?, outs))
    }

    /// Takes back every standing attestation of ours on the targets. Returns their positions.
    fn retract(&self, targets: &[StorePath], reason: &str) -> Result<Vec<u64>> {
        let (logs, mut positions) = (&self.reporter.logs, Vec::new());
        for out in self.reporter.outs(targets)? {
            for vote in logs.db().votes(out.digest())?.iter().filter(|vote| logs.is_own(vote.signer())) {
                let (signer, position) = (vote.signer(), vote.position());
                if logs.db().retraction(signer, position)?.is_none() {
                    self.own.retract(signer, vec![Retraction { position, reason: reason.to_owned() }])?;
                    positions.push(position);
                }
            }
        }
        ensure!(
            !positions.is_empty(),
            "this node's key has no standing attestation of that; see `attest query`"
        );
        Ok(positions)
    }

    /// A build log, and the name of the builder that gave it.
    async fn build_log(
        self: &Arc<Self>,
        target: StorePath,
        builder: Option<String>,
    ) -> Result<(String, String)> {
        let this = self.clone();
        let drv = blocking(move || this.reporter.derivation_of(&target)).await?;
        let read = |log: &mut dyn Read| {
            let mut bytes = Vec::new();
            log.read_to_end(&mut bytes).map(|_| text::printable(&String::from_utf8_lossy(&bytes)))
        };
        let wanted = |key: &attest_protocol::PublicKey| {
            let operator = self.reporter.logs.read(|trust, _| trust.signer(key.id())?.operator.clone());
            builder.as_ref().is_none_or(|name| {
                [Some(key.name().to_owned()), Some(key.to_string()), operator].contains(&Some(name.clone()))
            })
        };
        let own = self.own.key().public();
        if let Some(mut log) = self.archive.log(&drv).filter(|_| wanted(&own)) {
            return Ok((own.name().to_owned(), blocking(move || read(&mut log)).await?));
        }
        let peers = self.network.peers().borrow().connected.clone();
        let mut builders: Vec<_> = peers
            .into_iter()
            .filter_map(|(id, peer)| Some((id, peer.card.filter(|card| card.builder)?)))
            .collect();
        builders.sort_by_key(|(_, card)| {
            (!self.reporter.logs.follows(card.signer()), card.key.name().to_owned())
        });
        for (peer, card) in builders.into_iter().filter(|(_, card)| wanted(&card.key)) {
            // Replacing unprintable bytes can triple a log's length.
            let limit = 3 * limits::BUILD_LOG_BYTES as u64;
            if let Ok(exchange) = self.network.ask(peer, &Ask::BuildLog(drv.clone())).await
                && let Ok(log) = exchange.receive_bytes(limit, read).await
            {
                return Ok((card.key.name().to_owned(), log));
            }
        }
        let named = builder.map(|name| format!(" named {}", text::one_line(&name))).unwrap_or_default();
        bail!("no connected builder{named} has a log of {drv}; see `attest status` for who is connected")
    }

    pub(crate) fn status(&self) -> Result<NodeStatus> {
        let (logs, config, known) =
            (&self.reporter.logs, self.settings.config(), self.network.peers().borrow().clone());
        let connected = known.connected.values().map(|peer| PeerStatus {
            address: peer.address.to_string(),
            connected: true,
            key: peer.card.as_ref().map(|card| card.key.clone()),
            builder: peer.card.as_ref().is_some_and(|card| card.builder),
            problem: None,
        });
        let away = known
            .configured
            .iter()
            .filter(|peer| !peer.peer.is_some_and(|id| known.connected.contains_key(&id)));
        let away = away.map(|peer| PeerStatus {
            address: peer.address.to_string(),
            connected: false,
            key: None,
            builder: false,
            problem: peer.problem.clone(),
        });
        let mut trust = logs.read(|trust, db| TrustReport::new(trust, Some(db)));
        let mut problems = Vec::from_iter(self.own.ended().map(str::to_owned));
        problems.extend(self.own.objection(Duration::MAX).map(|reason| format!("not signing yet: {reason}")));
        problems.extend(logs.db().failure());
        problems.extend(trust.doubled.iter().cloned());
        let contradicted = self.reporter.voters.contradicted()?.to_vec();
        problems.extend(self.reporter.cache_problems(&mut trust.caches, &contradicted));
        let caches = self.reporter.cache.stats();
        let over = [("narinfo", caches.narinfo), ("nar", caches.nar)].into_iter();
        problems.extend(over.filter(|(_, cache)| cache.pinned > cache.budget).map(|(name, _)| {
            format!("pinned items pass `cache.{name}_budget`; raise it, or run `attest cache unpin`")
        }));
        let full = trust.signers.iter().filter(|signer| !logs.has_room(signer.key.id()));
        problems.extend(full.map(|signer| {
            format!(
                "the log of {} is at the limit `limits.signer_disk`, so no more of it is stored",
                signer.key.name()
            )
        }));
        let builder = self.builder.as_ref().map(|builder| {
            let (queued, building) = builder.load();
            BuilderStatus {
                queued,
                building,
                allowed: config.allow.iter().map(|allow| allow.key.clone()).collect(),
            }
        });
        Ok(NodeStatus {
            identity: self.home.identity_under(&config)?,
            nix: self.about.version.clone(),
            peers: connected.chain(away).collect(),
            own_entries: logs.db().log(self.own.key().id()).size(),
            open_requests: self.requests.count(),
            disk_bytes: logs.db().disk_bytes(),
            trust,
            builder,
            problems,
            contradicted,
        })
    }
}
