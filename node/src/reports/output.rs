//! The verdict on one output, for people and programs.

use attest_protocol::{
    KeyId, ReadError,
    nix::{NarHash, StorePath},
    text,
    trust::{Evidence, Status, Trust, Vote, Weakness},
};
use serde::{Deserialize, Serialize};

use crate::flakes::EvaluationReport;

/// All that a node knows of one output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OutputReport {
    /// `$out`, unless it is not known before building.
    pub out: Option<StorePath>,
    /// Its derivation, if known.
    pub drv: Option<StorePath>,
    /// Its name in that derivation.
    pub output: Option<String>,
    /// The verdict. When asked deeply, the deep one.
    pub status: Status,
    /// `$cas`, if accepted.
    pub cas: Option<StorePath>,
    /// The votes that count, the leading result's first, once for each signer and result.
    pub votes: Vec<VoteReport>,
    /// The votes that do not count.
    pub uncounted: Vec<VoteReport>,
    /// How many more operators the leading result needs.
    pub missing: u64,
    /// The rule that applied, in words.
    pub rule: String,
    /// The package pattern of that rule, unless it is the main one.
    pub package_rule: Option<String>,
    /// Operators of that rule that have no counted vote.
    pub silent: Vec<String>,
    /// Each signer's last failure to build it.
    pub failures: Vec<FailureReport>,
    /// Direct references of the accepted result that this node would not serve.
    pub unaccepted_references: Vec<StorePath>,
    /// Whether Nix versions gave different paths to the same floating contents.
    #[serde(default)]
    pub paths_differ_by_nix_version: bool,
    /// The deep verdict, if it was asked for or the policy needs it.
    pub deep: Option<DeepReport>,
    /// How a flake's attribute led to it, if one was asked about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evaluation: Option<EvaluationReport>,
}

impl OutputReport {
    /// A report that has nothing but a verdict.
    pub(crate) fn blank(status: Status) -> Self {
        Self {
            out: None,
            drv: None,
            output: None,
            status,
            cas: None,
            votes: Vec::new(),
            uncounted: Vec::new(),
            missing: 0,
            rule: String::new(),
            package_rule: None,
            silent: Vec::new(),
            failures: Vec::new(),
            unaccepted_references: Vec::new(),
            paths_differ_by_nix_version: false,
            deep: None,
            evaluation: None,
        }
    }
}

/// One signer's word on an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VoteReport {
    /// The key, as `name:base64`.
    pub signer: String,
    /// Whom it votes for.
    pub operator: Option<String>,
    /// The `$cas` that it got.
    pub cas: StorePath,
    /// The NAR hash that it got.
    pub nar_hash: NarHash,
    /// Where the attestation stands in its log.
    pub position: u64,
    /// The Nix version that it names.
    pub nix: String,
    /// The time that it claims, in seconds since 1970.
    pub time: u64,
    /// Why it does not count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discount: Option<String>,
}

/// One signer's failed build.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailureReport {
    /// The key, as `name:base64`.
    pub signer: String,
    /// Nix's error.
    pub reason: String,
    /// The end of the build's log.
    pub log_tail: String,
}

/// The verdict on all that went into an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeepReport {
    /// Whether the output is deeply accepted.
    pub accepted: bool,
    /// The plain verdict.
    pub plain_status: Status,
    /// How many paths were looked at.
    pub checked: usize,
    /// The weakest link.
    pub weakest: Option<StorePath>,
    /// What is weak about it.
    pub reason: Option<String>,
    /// From the output down to it.
    pub chain: Vec<StorePath>,
}

/// An output that was asked about, with what the question already said of it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Subject {
    pub out: Option<StorePath>,
    pub drv: Option<StorePath>,
    pub output: Option<String>,
    /// The `$cas` by which it was found.
    pub cas: Option<StorePath>,
}

/// A key with its name, if the policy gives it one.
pub(crate) fn spell(trust: &Trust, key: KeyId) -> String {
    trust.signer(key).map_or_else(|| format!("unlisted:{key}"), |signer| signer.key.to_string())
}

pub(crate) fn report(
    trust: &Trust,
    evidence: &impl Evidence,
    subject: Subject,
    deep: bool,
) -> Result<OutputReport, ReadError> {
    let rule = trust.policy().rule_for(subject.out.as_ref().map_or("", StorePath::name));
    let mut report = OutputReport {
        out: subject.out.clone(),
        drv: subject.drv,
        output: subject.output,
        missing: rule.missing(&Default::default()),
        rule: rule.to_string(),
        package_rule: rule.package().map(text::one_line),
        silent: rule.operators().into_iter().map(str::to_owned).collect(),
        ..OutputReport::blank(Status::Unknown)
    };
    let Some(out) = &subject.out else { return Ok(report) };
    let verdict = trust.verdict(out, evidence)?;
    let counted = || verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| vote);
    if let Some(vote) = counted().chain(verdict.uncounted().iter().map(|(_, vote)| vote)).next() {
        report.drv.get_or_insert_with(|| vote.attestation().build.drv.clone());
        report.output.get_or_insert_with(|| text::one_line(&vote.output().name));
    }
    report.votes = counted().map(|vote| vote_report(trust, vote, None)).collect();
    report.votes.dedup_by(|a, b| (&a.signer, &a.cas, a.nar_hash) == (&b.signer, &b.cas, b.nar_hash));
    report.uncounted = verdict
        .uncounted()
        .iter()
        .map(|(why, vote)| vote_report(trust, vote, Some(why.to_string())))
        .collect();
    report
        .silent
        .retain(|operator| !report.votes.iter().any(|vote| vote.operator.as_ref() == Some(operator)));
    (report.status, report.missing) = (verdict.status(), verdict.missing());
    report.cas = verdict.accepted().map(|tally| tally.contents().path.cas());

    if deep || trust.policy().deep() {
        let deep = trust.deep(out, evidence)?;
        if report.cas.is_some() && !deep.accepted {
            let status = deep.weakest.as_ref().map_or(Status::Pending, |link| status_under(&link.reason));
            (report.status, report.cas) = (status, None);
        }
        report.deep = Some(DeepReport {
            accepted: deep.accepted,
            plain_status: verdict.status(),
            checked: deep.checked,
            reason: deep.weakest.as_ref().map(|link| link.reason.to_string()),
            weakest: deep.weakest.as_ref().map(|link| link.path.clone()),
            chain: deep.weakest.map(|link| link.chain).unwrap_or_default(),
        });
    }
    // Asking about a dissenter's `$cas` must not come back as a yes.
    if report.cas.is_some() && subject.cas.is_some() && report.cas != subject.cas {
        (report.status, report.cas) = (Status::Disputed, None);
    }
    Ok(report)
}

/// The deep verdict on an accepted output that has this weakest link: whether votes are only missing.
pub(super) fn status_under(weakness: &Weakness) -> Status {
    match weakness {
        Weakness::NotAccepted(Status::Pending | Status::Unknown) | Weakness::TooLarge => Status::Pending,
        _ => Status::Disputed,
    }
}

pub(super) fn vote_report(trust: &Trust, vote: &Vote, discount: Option<String>) -> VoteReport {
    VoteReport {
        signer: spell(trust, vote.signer()),
        operator: trust.signer(vote.signer()).and_then(|signer| signer.operator.clone()),
        cas: vote.contents().path.cas(),
        nar_hash: vote.contents().nar_hash,
        position: vote.position(),
        nix: text::one_line(&vote.attestation().build.nix),
        time: vote.attestation().build.time,
        discount,
    }
}
