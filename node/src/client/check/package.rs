//! One derivation of a check: its installed outputs, its builds, and what those say of each output.

use std::{collections::HashSet, io::BufReader};

use attest_protocol::{
    nix::{Derivation, StorePath},
    record::{Attestation, Contents, Mapping},
    text,
};

use super::{
    installed::{Installed, InstalledPath},
    memory::{Difference, Memory, Record},
    report::{Checked, Finding},
};
use crate::{builder::Context, nix::changes::Files};

/// Files that are named for one path. All are counted.
const FILES: usize = 200;

pub(super) struct Package<'a> {
    pub derivation: Derivation,
    /// Those of its outputs that are in the closure.
    pub outputs: Vec<&'a InstalledPath>,
    pub record: Record,
    /// Why it could not be built in this run, with the log of a dependency that failed.
    pub obstacle: Option<(String, Option<String>)>,
    /// A contradicted path that went into builds which differ. It may be the cause, so they are not signed.
    pub tainted_by: Option<StorePath>,
}

impl<'a> Package<'a> {
    pub(super) fn new(derivation: Derivation, output: &'a InstalledPath) -> Self {
        Self { derivation, outputs: vec![output], record: Record::new(), obstacle: None, tainted_by: None }
    }

    /// Takes up the remembered builds. A difference stands only while the inputs are as they were.
    pub(super) fn recall(&mut self, memory: &Memory, installed: &Installed, retry: bool) {
        let Some(record) = memory.get(&self.derivation) else { return };
        self.record = record;
        let mut inputs = self.record.builds.iter().flat_map(|build| &build.inputs);
        let changed = inputs.any(|used| installed.contents(used.path()).is_some_and(|now| now.path != *used));
        if (retry || changed) && !self.is_reproduced() {
            self.record = Record::new();
        }
    }

    pub(super) fn wants_build(&self) -> bool {
        !self.is_reproduced()
            && self.record.builds.len() < 2
            && self.record.failure.is_none()
            && self.obstacle.is_none()
    }

    /// How long it may take, against the others. Larger outputs mostly take longer, but the largest are
    /// often only unpacked, so size counts by its square root.
    pub(super) fn weight(&self) -> f64 {
        let bytes: u64 = self.outputs.iter().map(|output| output.contents.nar_size).sum();
        1.0 + (bytes as f64 / f64::from(1 << 20)).sqrt()
    }

    /// Lists the files that differ while the build's NAR is still kept.
    pub(super) fn name_files(&mut self, context: &Context) {
        for output in &self.outputs {
            let installed = &output.contents;
            let Some(built) = self.builds_of(installed).next().filter(|it| it.nar_hash != installed.nar_hash)
            else {
                continue;
            };
            let Some(nar) =
                context.archive.nar(built.nar_hash).filter(|_| self.difference(installed).is_none())
            else {
                continue;
            };
            let here = Files::of_tree(&context.nix.real(installed.out()));
            if let (Ok(here), Ok(rebuilt)) = (here, Files::of_nar(BufReader::new(nar), None)) {
                let mut first = here.changes(&rebuilt, ["the installed path", "the rebuild"]);
                let (path, total) = (installed.out().clone(), first.len());
                first.truncate(FILES);
                self.record.differences.retain(|old| old.path != path);
                self.record.differences.push(Difference {
                    path,
                    installed: installed.nar_hash,
                    first,
                    total,
                });
            }
        }
    }

    pub(super) fn results(&self) -> impl Iterator<Item = Checked> {
        self.outputs.iter().map(|output| {
            let mut checked = self.judge(&output.contents);
            checked.drv = Some(self.derivation.path().clone());
            if let Some(it) =
                self.difference(&output.contents).filter(|_| checked.result != Finding::Reproduced)
            {
                (checked.files, checked.differing_files) = (it.first.clone(), it.total);
            } else if matches!(checked.result, Finding::Contradicted | Finding::Unreproducible) {
                checked.reason.get_or_insert("the rebuild's files are not kept; --retry names those that differ".into());
            }
            if let Some(input) = self.tainted_by.as_ref().filter(|_| checked.result == Finding::Contradicted) {
                checked.reason = Some(format!(
                    "it was rebuilt from {input}, which is contradicted and may be the cause; repair that, and check again"
                ));
            }
            checked
        })
    }

    /// Looks for a contradicted path among its inputs, and adds its own contradicted outputs to those.
    pub(super) fn trace_contradiction(
        &mut self,
        installed: &Installed,
        contradicted: &mut HashSet<StorePath>,
    ) {
        let own =
            Vec::from_iter(self.results().filter(|it| it.result == Finding::Contradicted).map(|it| it.path));
        if let Some(build) = self.record.builds.first().filter(|_| !own.is_empty()) {
            let inputs = build.inputs.iter().chain(&build.leaves).map(Mapping::path);
            self.tainted_by = installed.find_below(inputs, |path| contradicted.contains(path)).cloned();
        }
        contradicted.extend(own);
    }

    fn judge(&self, installed: &Contents) -> Checked {
        let (info, builds) = (installed.info(), Vec::from_iter(self.builds_of(installed)));
        let found =
            |result, reason: Option<&str>| Checked::new(&info.path, result, reason.map(text::one_line));
        match (&builds[..], &self.record.failure, &self.obstacle) {
            ([first, ..], ..) if first.has_bytes(&info) => found(Finding::Reproduced, None),
            ([_, second], ..) if second.has_bytes(&info) => {
                found(Finding::Reproduced, Some("only the second of two builds gave these bytes"))
            }
            ([first, second], ..) if second.has_bytes(&first.info()) => {
                let reason = (first.nar_hash == info.nar_hash)
                    .then_some("its files are the same, and it is registered with other references");
                found(Finding::Contradicted, reason)
            }
            ([_, _], ..) => found(Finding::Unreproducible, None),
            (_, Some(failure), _) => Checked {
                log_tail: Some(text::printable(&failure.log_tail)),
                ..found(Finding::Failed, Some(&failure.reason))
            },
            (_, _, Some((reason, log_tail))) => {
                Checked { log_tail: log_tail.clone(), ..found(Finding::Unbuildable, Some(reason)) }
            }
            ([_], ..) => found(Finding::Skipped, Some("one build differs, and the second has not run")),
            _ => found(Finding::Skipped, None),
        }
    }

    fn is_reproduced(&self) -> bool {
        self.outputs
            .iter()
            .all(|it| self.builds_of(&it.contents).any(|built| built.has_bytes(&it.contents.info())))
    }

    /// What each build gave for one output.
    fn builds_of(&self, installed: &Contents) -> impl Iterator<Item = &Contents> {
        let outputs = self.record.builds.iter().flat_map(|build: &Attestation| &build.outputs);
        outputs.map(|output| &output.contents).filter(|built| built.out() == installed.out())
    }

    fn difference(&self, installed: &Contents) -> Option<&Difference> {
        self.record
            .differences
            .iter()
            .find(|it| (&it.path, it.installed) == (installed.out(), installed.nar_hash))
    }
}
