//! The verdict on one output, for people and programs.

use attest_protocol::{
    ReadError,
    nix::{NarHash, StorePath},
    text,
    trust::{Confirmation, Discount, Evidence, Offer, Status, Trust, Vote, Weakness},
};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

use super::{
    evaluation::EvaluationReport,
    obstacle::{FailedDependency, Obstacle, Requested},
    policy::spell,
    walks::Walks,
};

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
    /// `$cas`, if it is accepted and a quorum gave one, or this node has computed it.
    pub cas: Option<StorePath>,
    /// Whether the node gives it to Nix.
    #[serde(default)]
    pub served: bool,
    /// The builds that count, the leading result's first, once for each signer and result.
    #[serde(deserialize_with = "built_only")]
    pub votes: Vec<VoteReport>,
    /// The builds that do not count.
    #[serde(deserialize_with = "built_only")]
    pub uncounted: Vec<VoteReport>,
    /// How many more builds would count, had they not been pruned.
    #[serde(default)]
    pub pruned_votes: usize,
    /// The signatures of trusted caches, in order of priority. [`Self::to_json`] lists them as votes.
    #[serde(default)]
    pub signatures: Vec<SignatureReport>,
    /// What the builds say of the first cache's bytes, if a cache has signed any.
    pub confirmation: Option<Confirmation>,
    /// Why caches gave no vote, unless they only lack the path.
    #[serde(default)]
    pub cache_problems: Vec<String>,
    /// Whether it is a fixed output whose copy here matches its hash, so that it needs no vote.
    #[serde(default)]
    pub proves_itself: bool,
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
    /// What keeps it from a quorum. It is `None` if it has one, also if only the deep verdict fails.
    pub obstacle: Option<Obstacle>,
    /// What has become of this node's request for it, unless it is accepted.
    pub requested: Option<Requested>,
    /// A failed build that it depends on, if it has no vote and no failure of its own.
    pub failed_dependency: Option<FailedDependency>,
    /// The NAR hash that the node gives Nix for the path that was asked about.
    pub served_nar_hash: Option<NarHash>,
    /// The `$cas` that was asked about, if the output was found by one.
    #[serde(default)]
    pub asked_cas: Option<StorePath>,
    /// The user's own files, if the target was a link.
    pub local_copy: Option<LocalCopy>,
}

/// The files that a link leads to.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LocalCopy {
    /// The link, as it was typed.
    pub link: String,
    /// The store path that it names.
    pub path: StorePath,
    /// How the files compare.
    pub state: CopyState,
    /// Their NAR hash, if they can be read.
    pub nar_hash: Option<NarHash>,
}

/// How a user's files compare with the votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CopyState {
    /// They are the accepted ones, or without such, those of some vote that counts.
    Matches,
    /// They are not, and Nix has them registered as they are.
    Differs,
    /// They have been changed since Nix registered them.
    Altered,
    /// No vote counts, and Nix has them registered as they are.
    Uncompared,
    /// They are not on this machine.
    Absent,
}

impl OutputReport {
    /// The status by the votes on this output alone, whatever it was built from.
    pub fn plain_status(&self) -> Status {
        self.deep.as_ref().map_or(self.status, |deep| deep.plain_status)
    }

    /// Whether the user's copy was compared, and has other files than it should.
    pub fn copy_differs(&self) -> bool {
        self.local_copy.as_ref().is_some_and(|it| matches!(it.state, CopyState::Differs | CopyState::Altered))
    }

    /// As `--json` prints it: a cache's signature is among the votes, with the `kind` `signed`.
    pub fn to_json(&self) -> serde_json::Result<Value> {
        let mut json = serde_json::to_value(self)?;
        let Some(fields) = json.as_object_mut() else { return Ok(json) };
        // The last two are for comparing a user's copy, and would make the result depend on how it was named.
        ["signatures", "asked_cas", "served_nar_hash"].into_iter().for_each(|name| drop(fields.remove(name)));
        for signature in &self.signatures {
            let mut vote = serde_json::to_value(signature)?;
            ["cas", "position", "nix", "time"].into_iter().for_each(|name| vote[name] = Value::Null);
            let list = if signature.discount.is_none() { "votes" } else { "uncounted" };
            fields
                .get_mut(list)
                .and_then(Value::as_array_mut)
                .into_iter()
                .for_each(|list| list.push(vote.take()));
        }
        // The leading result's stay first, also where only caches gave it.
        if let Some(votes) = fields.get_mut("votes").and_then(Value::as_array_mut) {
            votes.sort_by_key(|vote| vote["leading"] != true);
        }
        Ok(json)
    }

    /// A report that has nothing but a verdict.
    pub(crate) fn blank(status: Status) -> Self {
        Self {
            out: None,
            drv: None,
            output: None,
            status,
            cas: None,
            served: false,
            votes: Vec::new(),
            uncounted: Vec::new(),
            pruned_votes: 0,
            signatures: Vec::new(),
            confirmation: None,
            cache_problems: Vec::new(),
            proves_itself: false,
            missing: 0,
            rule: String::new(),
            package_rule: None,
            silent: Vec::new(),
            failures: Vec::new(),
            unaccepted_references: Vec::new(),
            paths_differ_by_nix_version: false,
            deep: None,
            evaluation: None,
            obstacle: None,
            requested: None,
            failed_dependency: None,
            served_nar_hash: None,
            asked_cas: None,
            local_copy: None,
        }
    }
}

/// One signer's word on an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VoteReport {
    /// Always [`VoteKind::Built`].
    #[serde(default)]
    pub kind: VoteKind,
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
    /// Whether it counts for the bytes that are closest to a quorum.
    #[serde(default)]
    pub leading: bool,
    /// How many of this signer's builds gave this result.
    #[serde(default)]
    pub builds: usize,
}

/// What a vote rests on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VoteKind {
    /// Its signer ran the build.
    #[default]
    Built,
    /// A binary cache signed the bytes, and may have copied them from anywhere.
    Signed,
}

/// One cache's word on an output.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignatureReport {
    /// Always [`VoteKind::Signed`].
    pub kind: VoteKind,
    /// The cache's key, as `name:base64`.
    pub signer: String,
    /// Whom it votes for.
    pub operator: String,
    /// Where the cache is.
    pub url: String,
    /// The NAR hash that it signed.
    pub nar_hash: NarHash,
    /// Why it does not count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discount: Option<String>,
    /// Whether it counts for the bytes that are closest to a quorum.
    pub leading: bool,
}

/// Reads a list of votes in which there may be signatures too.
fn built_only<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<VoteReport>, D::Error> {
    let built = Vec::<Value>::deserialize(from)?.into_iter().filter(|vote| vote["kind"] != "signed");
    built.map(|vote| serde_json::from_value(vote).map_err(de::Error::custom)).collect()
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

pub(crate) fn report(
    trust: &Trust,
    evidence: &impl Evidence,
    subject: Subject,
    deep: bool,
    walks: &mut Walks,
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
    report.pruned_votes = verdict.pruned();
    let counted = || verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(_, vote)| vote);
    if let Some(vote) = counted().chain(verdict.uncounted().iter().map(|(_, vote)| vote)).next() {
        report.drv.get_or_insert_with(|| vote.attestation().build.drv.clone());
        report.output.get_or_insert_with(|| text::one_line(&vote.output().name));
    }
    let leading = verdict.results().first().map(|result| result.info());
    let leads = |vote: &Vote| leading.is_some_and(|bytes| vote.contents().has_bytes(bytes));
    report.votes =
        counted().map(|vote| VoteReport { leading: leads(vote), ..vote_report(trust, vote, None) }).collect();
    report.votes.dedup_by(|later, first| {
        let same = (&later.signer, &later.cas, later.nar_hash) == (&first.signer, &first.cas, first.nar_hash);
        first.builds += usize::from(same);
        same
    });
    let seats = rule.operators();
    for (cache, signature) in verdict.signatures() {
        let is_seated = seats.contains(&cache.operator.as_str());
        report.silent.retain(|operator| *operator != cache.operator);
        report.drv = report.drv.take().or(signature.deriver().cloned());
        report.signatures.push(SignatureReport {
            kind: VoteKind::Signed,
            signer: cache.key.to_string(),
            operator: cache.operator.clone(),
            url: cache.url.clone(),
            nar_hash: signature.info().nar_hash,
            discount: (!is_seated).then(|| Discount::OutsideRule.to_string()),
            leading: is_seated && leading.is_some_and(|bytes| bytes.same_bytes(signature.info())),
        });
    }
    report.uncounted = verdict
        .uncounted()
        .iter()
        .map(|(why, vote)| vote_report(trust, vote, Some(why.to_string())))
        .collect();
    report
        .silent
        .retain(|operator| !report.votes.iter().any(|vote| vote.operator.as_ref() == Some(operator)));
    (report.status, report.missing) = (verdict.status(), verdict.missing());
    report.obstacle =
        (report.status != Status::Accepted).then(|| Obstacle::of(trust, &verdict, &report.silent));
    (report.confirmation, report.served) = (verdict.confirmation(), verdict.offer().is_some());
    let mut known = Vec::new();
    if let Some(Offer::Accepted(_)) = verdict.offer() {
        known.extend(trust.computed(out, evidence, &mut walks.closures)?.map(|contents| contents.path.cas()));
        known.extend(verdict.accepted().map(|tally| tally.contents().path.cas()));
    }
    report.cas = known.iter().find(|cas| subject.cas.as_ref().is_none_or(|asked| asked == *cas)).cloned();
    // Asking about a dissenter's `$cas`, or one that only a lone vote names, must not come back as a yes.
    if report.status == Status::Accepted && subject.cas.is_some() && report.cas.is_none() {
        report.status = if known.is_empty() { Status::Pending } else { Status::Disputed };
        report.obstacle = Some(Obstacle::OtherCas);
    }

    if deep || trust.policy().deep() {
        let deep = walks.deep(trust, evidence, out, verdict.status())?;
        report.served &= deep.accepted || !trust.policy().deep();
        if report.status == Status::Accepted && !deep.accepted {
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
    report.served &= subject.cas.is_none_or(|asked| known.contains(&asked));
    Ok(report)
}

/// The deep verdict on an accepted output that has this weakest link: whether votes are only missing.
pub(super) fn status_under(weakness: &Weakness) -> Status {
    match weakness {
        Weakness::NotAccepted(Status::Pending | Status::Unknown)
        | Weakness::TooLarge
        | Weakness::TooFewBuilds
        | Weakness::NoCas => Status::Pending,
        _ => Status::Disputed,
    }
}

pub(super) fn vote_report(trust: &Trust, vote: &Vote, discount: Option<String>) -> VoteReport {
    VoteReport {
        kind: VoteKind::Built,
        leading: false,
        builds: 1,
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
