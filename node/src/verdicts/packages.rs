//! From what a flake's attribute means to the verdicts on its outputs.

use anyhow::Result;
use attest_protocol::{record::Package, text, trust::Status};

use super::{
    evaluation::Found,
    output::{OutputReport, Subject},
};

pub(crate) fn subjects(package: &Package) -> Vec<Subject> {
    let subject = |(name, out): (&String, &Option<_>)| Subject {
        out: out.clone(),
        drv: Some(package.drv.clone()),
        output: Some(text::one_line(name)),
        cas: None,
    };
    package.outputs.iter().map(subject).collect()
}

/// A report for each output of an attribute, or one without an output if it means no package.
pub(crate) fn reports(
    found: &Found,
    judge: impl FnOnce(Vec<Subject>) -> Result<Vec<OutputReport>>,
) -> Result<Vec<OutputReport>> {
    let mut reports = match found.package() {
        Some(package) => judge(subjects(package))?,
        // That an attribute is surely no package must not read as "accepted".
        None if found.report.status == Status::Accepted => vec![OutputReport::blank(Status::Unknown)],
        None => vec![OutputReport::blank(found.report.status)],
    };
    reports.iter_mut().for_each(|report| report.evaluation = Some(found.report.clone()));
    Ok(reports)
}
