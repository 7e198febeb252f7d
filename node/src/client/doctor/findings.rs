//! What the doctor reports.

use attest_protocol::text;
use serde::Serialize;

/// One thing that was looked at.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// What was looked at.
    pub check: &'static str,
    /// How bad it is.
    pub severity: Severity,
    /// What was found.
    pub finding: String,
    /// What to do, unless all is well.
    pub fix: Option<String>,
}

/// How bad a finding is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// All is well.
    Ok,
    /// attest works, with less than it promises.
    Warning,
    /// attest cannot do its job.
    Problem,
}

#[derive(Default)]
pub(super) struct Findings(pub Vec<Diagnosis>);

impl Findings {
    pub(super) fn ok(&mut self, check: &'static str, finding: impl AsRef<str>) {
        self.note(check, Severity::Ok, finding, None);
    }

    pub(super) fn warning(&mut self, check: &'static str, finding: impl AsRef<str>, fix: impl Into<String>) {
        self.note(check, Severity::Warning, finding, Some(fix.into()));
    }

    pub(super) fn problem(&mut self, check: &'static str, finding: impl AsRef<str>, fix: impl Into<String>) {
        self.note(check, Severity::Problem, finding, Some(fix.into()));
    }

    pub(super) fn note(
        &mut self,
        check: &'static str,
        severity: Severity,
        finding: impl AsRef<str>,
        fix: Option<String>,
    ) {
        self.0.push(Diagnosis { check, severity, finding: text::one_line(finding.as_ref()), fix });
    }
}
