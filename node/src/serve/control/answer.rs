//! Hands each call to the part of the node that answers it.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use attest_protocol::{
    decode, encode, flake::Attribute, log::Hash, nix::StorePath, record::Outcome, text::one_line,
};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::reply::{Reply, Rest, after, with_rest};
use crate::{
    base::blocking,
    builder::{
        Builder, NO_BUILDER,
        backlog::{Backlog, release},
        job_list,
        watch::Watches,
    },
    calls::{self, AnyCall, BytesFollow, Caches, Call},
    db::DatabaseReport,
    home::Settings,
    logs::{Logs, OwnLog, retract},
    nars::{BuildArchive, Nars},
    nix::Nix,
    requests::Requests,
    serve::{binary_cache::BinaryCache, status::StatusReader, web},
    verdicts::{Catalog, Found, Hit, OutputReport, Reporter, Sweeper, Voters, evaluation, packages, search},
};

/// How long a call that signs waits until signing is safe. If it still is not, signing says why.
const SAFE_WITHIN: Duration = Duration::from_secs(10);

/// The parts that answer calls.
pub(crate) struct Answerer {
    /// Nix's `system`.
    pub system: Option<String>,
    pub nix: Nix,
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub voters: Arc<Voters>,
    pub catalog: Arc<Catalog>,
    pub reporter: Arc<Reporter>,
    pub sweeper: Arc<Sweeper>,
    pub nars: Arc<Nars>,
    pub archive: Arc<BuildArchive>,
    pub builder: Option<Arc<Builder>>,
    pub backlog: Arc<Backlog>,
    pub watches: Arc<Watches>,
    pub requests: Arc<Requests>,
    pub binary_cache: Arc<BinaryCache>,
    pub status: Arc<StatusReader>,
    pub settings: Arc<Settings>,
    /// Wakes the task that hands pairing codes in.
    pub new_codes: Arc<tokio::sync::Notify>,
}

impl Answerer {
    pub(super) async fn answer(self: &Arc<Self>, call: AnyCall) -> Result<Reply> {
        if reads_verdicts(&call) {
            self.logs.up_to_date().await;
        }
        match call {
            AnyCall::Reload(call) => self.blocking(call, |_, _| Ok(())).await,
            AnyCall::Status(call) => self.blocking(call, |it, _| it.status.read()).await,
            AnyCall::Describe(call) => self.blocking(call, Self::describe).await,
            AnyCall::VerifyDatabase(call) => with_rest(call, |_| self.on_thread(Self::verify_database)).await,

            AnyCall::ConfiguredPeers(call) => {
                self.blocking(call, |it, _| Ok(it.status.configured_peers())).await
            }
            AnyCall::Restart(call) => with_rest(call, |_| async { Ok(((), Rest::Restart)) }).await,
            AnyCall::HandInCodes(call) => self.blocking(call, Self::hand_in_codes).await,
            AnyCall::Query(call) => self.blocking(call, Self::query).await,
            AnyCall::Audit(call) => {
                self.blocking(call, |it, call| it.reporter.audit(&call.roots, call.deep)).await
            }
            AnyCall::Differences(call) => {
                self.blocking(call, |it, call| it.reporter.differences(&call.0)).await
            }
            AnyCall::CacheDifferences(call) => {
                self.blocking(call, |it, call| it.reporter.cache_differences(&call.0)).await
            }
            AnyCall::Exceptions(call) => {
                self.blocking(call, |it, call| it.reporter.exceptions(&call.targets, &call.operator)).await
            }
            AnyCall::Proof(call) => with_rest(call, |call| self.on_thread(|it| it.proof(call))).await,
            AnyCall::DerivationOf(call) => {
                self.blocking(call, |it, call| it.reporter.derivation_of(&call.0)).await
            }
            AnyCall::Obtainable(call) => self.blocking(call, |it, call| it.catalog.obtainable(&call.0)).await,
            AnyCall::ServedClosure(call) => {
                self.blocking(call, |it, call| it.catalog.served_closure(call.0)).await
            }
            AnyCall::CasOf(call) => after(call, |call| self.nars.cas_of_each(call.0)).await,

            AnyCall::System(call) => self.blocking(call, |it, _| it.system().cloned()).await,
            AnyCall::Evaluated(call) => self.blocking(call, Self::evaluated).await,
            AnyCall::PackageOutputs(call) => self.blocking(call, Self::package_outputs).await,
            AnyCall::Search(call) => self.blocking(call, Self::search).await,
            AnyCall::AcceptedEvaluations(call) => self.blocking(call, Self::accepted_evaluations).await,
            AnyCall::FlakeProof(call) => self.blocking(call, Self::flake_proof).await,

            AnyCall::Submit(call) => self.blocking(call, Self::submit).await,
            AnyCall::SubmitFlakes(call) => self.blocking(call, Self::submit_flakes).await,
            AnyCall::Reserve(call) => self.blocking(call, Self::reserve).await,
            AnyCall::SubmitRuntime(call) => self.blocking(call, Self::submit_runtime).await,
            AnyCall::RuntimeResults(call) => self.blocking(call, Self::runtime_results).await,
            AnyCall::Progress(call) => {
                self.blocking(call, |it, call| it.requests.awaited_progress(call.0)).await
            }

            AnyCall::ListRequests(call) => self.blocking(call, |it, call| Ok(it.requests.list(call.0))).await,
            AnyCall::CancelRequests(call) => {
                self.blocking(call, |it, call| it.requests.cancel(call.0.as_deref())).await
            }
            AnyCall::BuildLines(call) => {
                after(call, |call| self.requests.lines(call.request, call.builder, call.cursor)).await
            }
            AnyCall::Rebuild(call) => self.blocking(call, Self::rebuild).await,
            AnyCall::Jobs(call) => {
                self.blocking(call, |it, _| job_list::list(it.builder()?, &it.backlog)).await
            }
            AnyCall::CancelJobs(call) => self.blocking(call, Self::cancel_jobs).await,
            AnyCall::CheckSandbox(call) => self.blocking(call, |it, _| it.builder()?.check_sandbox()).await,

            AnyCall::WatchFlake(call) => {
                self.blocking(call, |it, call| it.builder().and_then(|_| it.watches.add(&call.0))).await
            }
            AnyCall::UnwatchFlakes(call) => self.blocking(call, |it, call| it.watches.remove(&call.0)).await,
            AnyCall::Watched(call) => self.blocking(call, |it, _| it.watches.list()).await,
            AnyCall::Revision(call) => {
                self.blocking(call, |it, call| it.watches.reports.get(&call.id, call.number)).await
            }
            AnyCall::Site(call) => {
                self.blocking(call, |it, call| web::site(it.own.key().public().name(), &it.watches, call.0))
                    .await
            }
            AnyCall::SignChecked(call) => self.signing(call, Self::sign_checked).await,
            AnyCall::Retract(call) => self.signing(call, Self::retract).await,
            AnyCall::RetractEvaluation(call) => self.signing(call, Self::retract_evaluation).await,
            AnyCall::Revoke(call) => {
                self.signing(call, |it, call| it.own.revoke(call.keep, one_line(&call.reason))).await
            }
            AnyCall::Rotate(call) => self.signing(call, |it, _| it.own.rotate()).await,
            AnyCall::ResumeSigning(call) => self.blocking(call, |it, _| it.own.resume()).await,

            AnyCall::OwnHeads(call) => {
                self.blocking(call, |it, _| Ok(BASE64_STANDARD.encode(encode(&it.logs.own_heads()?)))).await
            }
            AnyCall::OwnPage(call) => with_rest(call, |call| self.on_thread(|it| it.own_page(call))).await,
            AnyCall::Nar(call) => with_rest(call, |call| self.nar(call)).await,
            AnyCall::BuildLog(call) => after(call, |call| self.build_log(call)).await,
            AnyCall::FetchDerivations(call) => after(call, |call| self.nars.fetch_derivations(call.0)).await,

            AnyCall::Trouble(call) => self.blocking(call, Self::trouble).await,
            AnyCall::Arriving(call) => self.blocking(call, |it, _| Ok(it.nars.arriving())).await,
            AnyCall::NewProbe(call) => self.blocking(call, Self::new_probe).await,
            AnyCall::WasProbed(call) => {
                self.blocking(call, |it, call| Ok(it.binary_cache.was_probed(&call.0))).await
            }
            AnyCall::CacheStats(call) => {
                self.blocking(call, |it, _| it.stats_after(BinaryCache::configure)).await
            }
            AnyCall::ResetCaches(call) => {
                self.blocking(call, |it, _| it.stats_after(BinaryCache::reset)).await
            }
            AnyCall::ClearCold(call) => {
                self.blocking(call, |it, _| it.stats_after(|cache| cache.sweep(true))).await
            }
            AnyCall::Pin(call) => after(call, |call| self.binary_cache.pin(call.0)).await,
            AnyCall::Unpin(call) => self.blocking(call, Self::unpin).await,
            AnyCall::Sweep(call) => {
                self.blocking(call, |it, _| it.sweeper.sweep().map(|()| it.binary_cache.stats())).await
            }
        }
    }

    /// Answers with work that reads the disk or runs Nix.
    async fn blocking<C>(self: &Arc<Self>, call: C, work: fn(&Self, C) -> Result<C::Reply>) -> Result<Reply>
    where
        C: Call<Reply: Send> + Send + 'static,
    {
        after(call, |call| self.on_thread(move |it| work(it, call))).await
    }

    /// The same for work that appends to the node's own log.
    async fn signing<C>(self: &Arc<Self>, call: C, work: fn(&Self, C) -> Result<C::Reply>) -> Result<Reply>
    where
        C: Call<Reply: Send> + Send + 'static,
    {
        drop(tokio::time::timeout(SAFE_WITHIN, self.own.ready(|_| {})).await);
        self.blocking(call, work).await
    }

    async fn on_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let this = self.clone();
        blocking(move || work(&this)).await
    }

    fn describe(&self, _: calls::Describe) -> Result<calls::Surroundings> {
        let config = self.settings.config();
        let identity = self.status.home.identity_under(&config)?;
        Ok(calls::Surroundings {
            identity,
            store: config.nix.store.clone(),
            is_builder: self.builder.is_some(),
        })
    }

    fn hand_in_codes(&self, _: calls::HandInCodes) -> Result<()> {
        self.new_codes.notify_one();
        Ok(())
    }

    fn query(&self, call: calls::Query) -> Result<Vec<OutputReport>> {
        let mut reports = self.reporter.query(&call.targets, call.deep)?;
        self.requests.explain(&mut reports);
        Ok(reports)
    }

    fn verify_database(&self) -> Result<(DatabaseReport, Rest)> {
        let (report, needs_repair) = self.logs.verify();
        Ok((report, if needs_repair { Rest::Repair } else { Rest::None }))
    }

    fn proof(&self, call: calls::Proof) -> Result<(BytesFollow, Rest)> {
        Ok((BytesFollow, Rest::Bytes(self.reporter.proof(&call.targets, Vec::new(), call.deep)?)))
    }

    fn system(&self) -> Result<&String> {
        self.system.as_ref().context("Nix names no system; set `system` in nix.conf")
    }

    fn evaluated(&self, call: calls::Evaluated) -> Result<Vec<Found>> {
        Ok(self.logs.read(|trust, db| evaluation::found(trust, db, &call.0))?)
    }

    fn package_outputs(&self, call: calls::PackageOutputs) -> Result<Vec<Vec<OutputReport>>> {
        let subjects = call.packages.iter().map(packages::subjects).collect();
        let mut all = self.reporter.reports_of_each(subjects, call.deep)?;
        self.requests.explain(all.iter_mut().flatten());
        Ok(all)
    }

    fn search(&self, call: calls::Search) -> Result<(Vec<Hit>, bool)> {
        search::search_packages(&self.reporter, &call.flake, self.system()?, &call.words)
    }

    fn accepted_evaluations(&self, call: calls::AcceptedEvaluations) -> Result<Vec<(Attribute, Outcome)>> {
        Ok(self.logs.read(|trust, db| search::accepted(trust, db, &call.0))?)
    }

    fn flake_proof(&self, call: calls::FlakeProof) -> Result<String> {
        Ok(BASE64_STANDARD.encode(self.reporter.proof(&call.targets, call.questions, call.deep)?))
    }

    fn submit(&self, call: calls::Submit) -> Result<(Hash, Vec<StorePath>)> {
        let calls::Submit { targets, closure, seconds } = call;
        self.submit_flakes(calls::SubmitFlakes { targets, flakes: Vec::new(), closure, seconds })
    }

    fn submit_flakes(&self, call: calls::SubmitFlakes) -> Result<(Hash, Vec<StorePath>)> {
        let (drvs, lifetime) =
            (self.reporter.derivations_of(&call.targets)?, Duration::from_secs(call.seconds));
        let request = self.requests.submit_with(&drvs, call.flakes, call.closure, lifetime)?;
        Ok((request, self.requests.derivations(request)))
    }

    fn reserve(&self, call: calls::Reserve) -> Result<(Hash, Vec<StorePath>)> {
        let request = self.requests.reserve(
            call.first,
            &call.targets,
            call.closure,
            Duration::from_secs(call.seconds),
        )?;
        Ok((request, self.requests.derivations(request)))
    }

    fn submit_runtime(&self, call: calls::SubmitRuntime) -> Result<(Hash, Vec<StorePath>)> {
        let targets = call.targets.iter().map(|(target, names)| self.reporter.chosen(target, names));
        let targets = targets.collect::<Result<Vec<_>>>()?;
        let request =
            self.requests.submit_runtime(&targets, call.closure, Duration::from_secs(call.seconds))?;
        Ok((request, self.requests.derivations(request)))
    }

    fn runtime_results(
        &self,
        calls::RuntimeResults(request): calls::RuntimeResults,
    ) -> Result<Vec<OutputReport>> {
        let deciding = self.requests.runtime_closure(request)?.unwrap_or_default();
        let mut subjects = self.reporter.subjects(&self.requests.derivations(request))?;
        subjects.retain(|it| it.out.as_ref().or(it.drv.as_ref()).is_some_and(|path| deciding.contains(path)));
        let mut reports = self.reporter.reports(subjects, false)?;
        self.requests.explain(&mut reports);
        Ok(reports)
    }

    fn builder(&self) -> Result<&Builder> {
        self.builder.as_deref().context(NO_BUILDER)
    }

    fn rebuild(&self, call: calls::Rebuild) -> Result<(usize, usize)> {
        self.builder()?;
        release::add(&self.backlog, &self.reporter.derivations_of(&call.targets)?, call.closure)
    }

    fn cancel_jobs(&self, call: calls::CancelJobs) -> Result<Vec<StorePath>> {
        job_list::cancel(self.builder()?, &self.backlog, call.0.as_deref()).map(Vec::from_iter)
    }

    fn sign_checked(&self, call: calls::SignChecked) -> Result<usize> {
        call.0.sign(&self.own, &self.logs, &self.archive, &self.voters, self.settings.config().builder.keep.0)
    }

    fn retract(&self, call: calls::Retract) -> Result<Vec<u64>> {
        retract::outputs(&self.own, &self.logs, &self.reporter.outs(&call.targets)?, &one_line(&call.reason))
    }

    fn retract_evaluation(&self, call: calls::RetractEvaluation) -> Result<usize> {
        let count = retract::evaluations(&self.own, &self.logs, &call.question, &one_line(&call.reason))?;
        self.requests.recall_lent();
        Ok(count)
    }

    fn own_page(&self, call: calls::OwnPage) -> Result<(BytesFollow, Rest)> {
        let page =
            self.logs.page_under(&decode(&BASE64_STANDARD.decode(call.head)?)?, call.start..call.end)?;
        Ok((BytesFollow, Rest::Bytes(encode(&page))))
    }

    async fn nar(&self, call: calls::Nar) -> Result<(BytesFollow, Rest)> {
        Ok((BytesFollow, Rest::Nar(Box::new(self.nars.obtain(&call.info, &call.signers).await?))))
    }

    async fn build_log(self: &Arc<Self>, call: calls::BuildLog) -> Result<(String, String)> {
        let drv = self.on_thread(move |it| it.reporter.derivation_of(&call.target)).await?;
        self.nars.build_log(&drv, &self.own.key().public(), call.builder).await
    }

    fn trouble(&self, call: calls::Trouble) -> Result<Option<String>> {
        Ok(call.0.iter().find_map(|path| self.binary_cache.trouble(path.digest())))
    }

    fn new_probe(&self, _: calls::NewProbe) -> Result<calls::Probe> {
        let path = self.binary_cache.new_probe()?;
        let store_problem =
            self.nix.missing(std::slice::from_ref(&path)).err().map(|error| format!("{error:#}"));
        Ok(calls::Probe { path, store_problem })
    }

    fn stats_after(&self, change: fn(&BinaryCache)) -> Result<Caches> {
        change(&self.binary_cache);
        Ok(self.binary_cache.stats())
    }

    fn unpin(&self, call: calls::Unpin) -> Result<Caches> {
        self.binary_cache.unpin(&call.0).map(|()| self.binary_cache.stats())
    }
}

/// Whether a call's answer rests on verdicts, so that after a start or a wake it waits as Nix does.
fn reads_verdicts(call: &AnyCall) -> bool {
    use AnyCall::{
        AcceptedEvaluations, Audit, CasOf, Evaluated, FlakeProof, Obtainable, PackageOutputs, Proof, Query,
        Search, ServedClosure,
    };
    matches!(call, Query(_) | Audit(_) | Proof(_) | Obtainable(_) | ServedClosure(_) | CasOf(_))
        || matches!(
            call,
            Evaluated(_) | PackageOutputs(_) | Search(_) | AcceptedEvaluations(_) | FlakeProof(_)
        )
}
