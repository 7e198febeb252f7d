//! From a path that a user named to the outputs that it stands for, and their verdicts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, bail};
use attest_protocol::{
    KeyId,
    nix::{ContentAddress, StorePath},
    record::{Attestation, Entry},
    text,
    trust::{Evidence, Ration, Status},
};

use super::{
    Reporter,
    failures::Searched,
    floating::votes_if_floating,
    output::{OutputReport, Subject, report},
    walks::Walks,
};
use crate::{contents, db::Name, nix::Registered};

/// The most outputs that are listed for one `$cas`.
const MAPPED: usize = 1 << 16;

/// Names, with paths unless the derivation is a floating one.
type Outputs = Vec<(String, Option<StorePath>)>;

/// What one call has found out, so that paths which many of its targets lead to are read once.
#[derive(Default)]
struct Memo {
    walks: Walks,
    searched: Searched,
    /// Whether each reference is served.
    served: HashMap<StorePath, bool>,
}

impl Reporter {
    pub(crate) fn query(&self, targets: &[StorePath], deep: bool) -> Result<Vec<OutputReport>> {
        let subjects = targets.iter().map(|target| self.subjects(std::slice::from_ref(target)));
        let (subjects, mut memo) = (subjects.collect::<Result<Vec<_>>>()?, Memo::default());
        let mut reports = Vec::new();
        for (target, mut own) in targets.iter().zip(self.judge_each(subjects, deep, &mut memo)?) {
            // A `$cas` can be an output too. Only a quorum adds to an answer on that, and never for the worse.
            if !target.is_derivation() && self.has_votes(target)? {
                let mut others = self.mapping_to(target)?;
                others.retain(|other| other.out.as_ref() != Some(target));
                let mut others = self.judge(others, deep, &mut memo)?;
                others.retain(|other| other.status == Status::Accepted);
                own.retain(|itself| others.is_empty() || itself.status != Status::Unknown);
                own.append(&mut others);
            }
            reports.append(&mut own);
        }
        Ok(reports)
    }

    pub(crate) fn reports(&self, subjects: Vec<Subject>, deep: bool) -> Result<Vec<OutputReport>> {
        Ok(self.reports_of_each(vec![subjects], deep)?.pop().unwrap_or_default())
    }

    /// The same for many lists at once.
    pub(crate) fn reports_of_each(
        &self,
        lists: Vec<Vec<Subject>>,
        deep: bool,
    ) -> Result<Vec<Vec<OutputReport>>> {
        self.judge_each(lists, deep, &mut Memo::default())
    }

    /// Asks the caches that vote about all these outputs at once.
    pub(super) fn consult<'a>(&self, subjects: impl IntoIterator<Item = &'a Subject>) -> Result<()> {
        self.voters.consult(&Vec::from_iter(subjects.into_iter().filter_map(|subject| subject.out.clone())))
    }

    /// Caches and Nix are asked about all the lists together.
    fn judge_each(
        &self,
        lists: Vec<Vec<Subject>>,
        deep: bool,
        memo: &mut Memo,
    ) -> Result<Vec<Vec<OutputReport>>> {
        self.consult(lists.iter().flatten())?;
        let lengths = Vec::from_iter(lists.iter().map(Vec::len));
        let mut reports = self.judge(lists.into_iter().flatten().collect(), deep, memo)?.into_iter();
        Ok(lengths.into_iter().map(|length| reports.by_ref().take(length).collect()).collect())
    }

    /// A report for each subject.
    fn judge(&self, subjects: Vec<Subject>, deep: bool, memo: &mut Memo) -> Result<Vec<OutputReport>> {
        if deep {
            self.logs.fetch_back(subjects.iter().filter_map(|it| Some(it.out.as_ref()?.digest())), true)?;
        }
        let mut reports = Vec::new();
        for subject in subjects {
            let by_cas = subject.cas.clone();
            let mut report = self.logs.read(|trust, db| {
                let plain = report(trust, db, subject, deep, &mut memo.walks)?;
                super::floating::complete(trust, db, &self.nix, plain, deep, &mut memo.walks)
            })?;
            if let Some(drv) = &report.drv {
                report.failures = self.failures(drv)?;
                if report.status == Status::Unknown && report.failures.is_empty() {
                    report.failed_dependency = self.failed_below(drv, &mut memo.searched)?;
                }
            }
            let Some(out) = report.out.clone() else {
                reports.push(report);
                continue;
            };
            (report.cache_problems, report.asked_cas) = (self.voters.troubles(&out), by_cas.clone());
            let served = self.catalog.servable_path(by_cas.as_ref().unwrap_or(&out))?;
            report.served = served.is_some();
            report.served_nar_hash = served.as_ref().map(|served| served.info().nar_hash);
            if let Some(served) = served.filter(|_| report.status == Status::Accepted && by_cas.is_none()) {
                report.unaccepted_references = self.unserved(served.info().dependencies(), memo)?;
            }
            reports.push(report);
        }
        self.ask_about_unserved(&mut reports)?;
        self.accept_intact_fixed_outputs(&mut reports).map(|()| reports)
    }

    fn unserved<'a>(
        &self,
        paths: impl Iterator<Item = &'a StorePath>,
        memo: &mut Memo,
    ) -> Result<Vec<StorePath>> {
        let mut unserved = Vec::new();
        for path in paths {
            if !memo.served.contains_key(path) {
                memo.served.insert(path.clone(), self.catalog.servable(path.digest())?.is_some());
            }
            unserved.extend((memo.served.get(path) == Some(&false)).then(|| path.clone()));
        }
        Ok(unserved)
    }

    /// Takes from the unaccepted references those that are served once the caches have been asked.
    fn ask_about_unserved(&self, reports: &mut [OutputReport]) -> Result<()> {
        let open = BTreeSet::from_iter(reports.iter().flat_map(|it| &it.unaccepted_references).cloned());
        self.voters.consult(&Vec::from_iter(open))?;
        let mut memo = Memo::default();
        for report in reports {
            report.unaccepted_references = self.unserved(report.unaccepted_references.iter(), &mut memo)?;
        }
        Ok(())
    }

    /// A fixed output needs no vote if the store holds it, and its files match its hash.
    fn accept_intact_fixed_outputs(&self, reports: &mut [OutputReport]) -> Result<()> {
        let mut open = Vec::new();
        for report in reports.iter_mut().filter(|it| it.status != Status::Accepted && it.asked_cas.is_none())
        {
            let is_here = |out: &StorePath| self.nix.real(out).symlink_metadata().is_ok();
            let Some(out) = report.out.clone().filter(|out| !out.is_derivation() && is_here(out)) else {
                continue;
            };
            match report.drv.as_ref().and_then(|drv| self.fixed_address(drv)) {
                Some(None) => {}
                by_derivation => open.push((out, by_derivation, report)),
            }
        }
        let registered = self.nix.registered(&Vec::from_iter(open.iter().map(|(out, ..)| out.clone())))?;
        let registered: HashMap<_, _> = registered.iter().map(|it| (&it.info.path, it)).collect();
        for (out, by_derivation, report) in open {
            let Some(Registered { info, deriver, .. }) = registered.get(&out) else { continue };
            // Without a derivation, only a flat file is known to be no source and no floating output.
            let flat = || {
                info.ca.clone().filter(|ca| {
                    ca.to_string().starts_with("fixed:") && !ca.to_string().starts_with("fixed:r:")
                })
            };
            let address =
                by_derivation.or_else(|| self.fixed_address(deriver.as_ref()?)).unwrap_or_else(flat);
            if address.is_some_and(|address| contents::fits_address(&out, &address, &self.nix.real(&out))) {
                (report.status, report.missing, report.proves_itself) = (Status::Accepted, 0, true);
                (report.deep, report.obstacle) = (None, None);
            }
        }
        Ok(())
    }

    /// If the derivation can be read, the address of its output if that is a fixed one.
    fn fixed_address(&self, drv: &StorePath) -> Option<Option<ContentAddress>> {
        self.nix.derivation(drv).ok().map(|drv| drv.fixed_address())
    }

    /// The outputs of derivations, outputs themselves, and every output that maps to a `$cas`.
    pub(crate) fn subjects(&self, targets: &[StorePath]) -> Result<Vec<Subject>> {
        let mut subjects = Vec::new();
        self.logs.fetch_back(targets.iter().map(StorePath::digest), false)?;
        for target in targets {
            let by_cas = match target.is_derivation() {
                true => self.outputs_of(target)?,
                false if self.has_votes(target)? => Vec::new(),
                false => self.mapping_to(target)?,
            };
            let itself =
                by_cas.is_empty().then(|| Subject { out: Some(target.clone()), ..Subject::default() });
            subjects.extend(by_cas.into_iter().chain(itself));
        }
        self.logs.fetch_back(subjects.iter().filter_map(|it| Some(it.out.as_ref()?.digest())), false)?;
        Ok(subjects)
    }

    /// The outputs' paths. A floating output has each that some signer got.
    pub(crate) fn outs(&self, targets: &[StorePath]) -> Result<Vec<StorePath>> {
        let mut outs = Vec::new();
        for subject in self.subjects(targets)? {
            let votes = votes_if_floating(self.logs.db(), &subject)?;
            outs.extend(BTreeSet::from_iter(votes.iter().map(|vote| vote.contents().out().clone())));
            outs.extend(subject.out);
        }
        Ok(outs)
    }

    /// A target's derivation, with the outputs that the target stands for, or none for all.
    pub(crate) fn chosen(&self, target: &StorePath, names: &[String]) -> Result<(StorePath, Vec<StorePath>)> {
        let subjects = self.subjects(std::slice::from_ref(target))?;
        let named = |name: &String| subjects.iter().find(|it| it.output.as_ref() == Some(name));
        if let Some(name) = names.iter().find(|name| named(name).is_none()) {
            bail!("{target} has no output `{}`", text::one_line(name));
        }
        let outs = match target.is_derivation() {
            true => names.iter().filter_map(|name| named(name)?.out.clone()).collect(),
            false => subjects.iter().filter_map(|it| it.out.clone()).collect(),
        };
        Ok((self.derivation_of(target)?, outs))
    }

    /// The derivation behind each target.
    pub(crate) fn derivations_of(&self, targets: &[StorePath]) -> Result<Vec<StorePath>> {
        targets.iter().map(|target| self.derivation_of(target)).collect()
    }

    /// The derivation behind a target, by the store's word or else by the votes'.
    pub(crate) fn derivation_of(&self, target: &StorePath) -> Result<StorePath> {
        if target.is_derivation() {
            return Ok(target.clone());
        }
        let stored = self.nix.deriver(target).filter(|drv| self.nix.real(drv).exists());
        let voted = || {
            self.query(std::slice::from_ref(target), false).ok()?.into_iter().find_map(|report| report.drv)
        };
        stored.or_else(voted).with_context(|| {
            format!("no derivation is known for {target}; name its .drv, or use -f FILE ATTR")
        })
    }

    fn outputs_of(&self, drv: &StorePath) -> Result<Vec<Subject>> {
        let subject = |name: &str, out| Subject {
            out,
            drv: Some(drv.clone()),
            output: Some(text::one_line(name)),
            cas: None,
        };
        if self.nix.real(drv).exists() {
            return Ok(self.nix.derivation(drv)?.outputs().map(|(name, out)| subject(name, out)).collect());
        }
        // Without the file, the outputs are those on which most counted operators agree.
        let mut claims: BTreeMap<Outputs, Vec<String>> = BTreeMap::new();
        let mut ration = Ration::default();
        self.each_attestation(Name::Built, drv, |signer, bytes, operator, attestation| {
            if !ration.takes(signer, bytes) {
                return;
            }
            let outputs = attestation.outputs.iter().map(|output| {
                (
                    output.name.clone(),
                    Some(output.contents.out().clone()).filter(|_| attestation.floating.is_none()),
                )
            });
            let operators = claims.entry(outputs.collect()).or_default();
            operators.extend(
                operator
                    .map(str::to_owned)
                    .filter(|it| attestation.build.drv == *drv && !operators.contains(it)),
            );
        })?;
        for (operator, outputs) in self.evaluated(drv)? {
            let operators = claims.entry(outputs).or_default();
            operators.extend(Some(operator).filter(|operator| !operators.contains(operator)));
        }
        let Some((outputs, operators)) = claims.into_iter().max_by_key(|(_, operators)| operators.len())
        else {
            bail!(
                "{drv} is neither in this node's Nix store nor attested; check the path, or use -f FILE ATTR"
            );
        };
        // One operator alone could pass off another package's accepted output as this one's, also one
        // whose name a package rule leaves to that operator.
        let operators = operators.iter().map(String::as_str).collect();
        let vouched = |out: &StorePath| {
            self.logs.read(|trust, db| {
                let rules = [out.name(), drv.name().trim_end_matches(".drv")]
                    .map(|name| trust.policy().rule_for(name));
                let accepted =
                    trust.verdict(out, db).is_ok_and(|verdict| verdict.status() == Status::Accepted);
                !accepted || rules.iter().all(|rule| rule.is_met(&operators))
            })
        };
        Ok(outputs.into_iter().map(|(name, out)| subject(&name, out.filter(vouched))).collect())
    }

    /// What counted evaluations say are a derivation's outputs, each with its operator.
    fn evaluated(&self, drv: &StorePath) -> Result<Vec<(String, Outputs)>> {
        self.logs.read(|trust, db| {
            let (mut all, mut ration) = (Vec::new(), Ration::default());
            for found in db.named(Name::Evaluated, drv.digest(), |signer| trust.signer(signer).is_some()) {
                let found = found?;
                if let Entry::Evaluation(evaluation) = &found.entry
                    && let Some(package) = evaluation.outcome.package().filter(|package| package.drv == *drv)
                    && let Ok(operator) = trust.weigh(found.signer, found.position, db)?
                    && ration.takes(found.signer, found.bytes)
                {
                    all.push((operator.to_owned(), package.outputs.clone().into_iter().collect()));
                }
            }
            Ok(all)
        })
    }

    fn has_votes(&self, path: &StorePath) -> Result<bool> {
        Ok(self.logs.db().votes(path.digest())?.iter().any(|vote| vote.contents().out() == path))
    }

    fn mapping_to(&self, cas: &StorePath) -> Result<Vec<Subject>> {
        let mut outs = BTreeSet::from_iter(self.logs.db().computed_as(cas.digest())?);
        outs.retain(|out| out.name() == cas.name() && out != cas);
        self.each_attestation(Name::Cas, cas, |_, _, _, attestation| {
            let mapped = attestation.outputs.iter().filter(|output| output.contents.path.cas() == *cas);
            outs.extend(mapped.map(|output| output.contents.out().clone()).take(MAPPED - outs.len()));
        })?;
        Ok(outs
            .into_iter()
            .map(|out| Subject { out: Some(out), cas: Some(cas.clone()), ..Subject::default() })
            .collect())
    }

    /// Visits the followed attestations that name a path, each with the operator that it counts for.
    fn each_attestation(
        &self,
        name: Name,
        path: &StorePath,
        mut visit: impl FnMut(KeyId, usize, Option<&str>, Attestation),
    ) -> Result<()> {
        self.logs.read(|trust, db| {
            for found in db.named(name, path.digest(), |signer| self.logs.follows(signer)) {
                let found = found?;
                if let Entry::Attestation(attestation) = found.entry {
                    let operator = trust.weigh(found.signer, found.position, db)?.ok();
                    visit(found.signer, found.bytes, operator, attestation);
                }
            }
            Ok(())
        })
    }
}
