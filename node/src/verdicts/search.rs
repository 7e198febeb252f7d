//! Going through all that is known of one flake. All of it blocks.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use attest_protocol::{
    KeyId, ReadError,
    flake::{Attribute, Pin, Selector},
    nix::{Digest, StorePath},
    record::{Entry, Outcome, Package},
    text,
    trust::{Status, Trust},
};
use serde::{Deserialize, Serialize};

use super::{Reporter, output::OutputReport, packages::subjects};
use crate::db::{Db, searchable};

/// Attributes read of one flake: twice those of nixpkgs on one system.
const ATTRIBUTES: usize = 1 << 18;

const MARK: &str = "recurseForDerivations";

/// A package that a search found.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// Its attribute's whole path.
    pub attribute: String,
    /// Its name.
    pub name: String,
    /// Its description.
    pub description: Option<String>,
    /// Its derivation.
    pub drv: StorePath,
    /// The worst verdict on the way from the attribute to its outputs.
    pub status: Status,
    /// The verdict on the evaluation alone.
    pub evaluation: Status,
}

impl Hit {
    /// With no `outputs`, the evaluation's verdict is the hit's.
    pub(crate) fn new(
        attribute: &Attribute,
        package: &Package,
        evaluation: Status,
        outputs: &[OutputReport],
    ) -> Self {
        let badness = |status: &Status| {
            [Status::Accepted, Status::Pending, Status::Unknown, Status::Disputed]
                .iter()
                .position(|it| it == status)
        };
        Self {
            attribute: attribute.to_string(),
            name: text::one_line(&package.name),
            description: package.description.as_deref().map(text::one_line),
            drv: package.drv.clone(),
            status: outputs.iter().map(|output| output.status).max_by_key(badness).unwrap_or(evaluation),
            evaluation,
        }
    }
}

pub(crate) fn matches(text: &str, words: &[String]) -> bool {
    words.iter().all(|word| text.contains(word))
}

/// Whether a set with these names asks to be searched too.
pub(crate) fn is_nested(names: &[String]) -> bool {
    names.iter().any(|name| name == MARK)
}

/// The packages of `system` that have every one of the lower-case `words`, and whether all of the
/// flake's packages have been voted on.
pub(crate) fn search_packages(
    reporter: &Reporter,
    flake: &Pin,
    system: &str,
    words: &[String],
) -> Result<(Vec<Hit>, bool)> {
    let (leading, whole) = reporter.logs.read(|trust, db| {
        let (seen, attributes) = scan(trust, db, flake, |text| !text.is_empty() && matches(text, words))?;
        let mut leading = Vec::new();
        for attribute in attributes.into_iter().filter(|attribute| is_for(attribute, system)) {
            let verdict = trust.evaluation(flake, &attribute, db)?;
            if let Some(package) = verdict.leading().and_then(Outcome::package)
                && matches(&searchable(&attribute, package), words)
            {
                leading.push((attribute, package.clone(), verdict.status));
            }
        }
        anyhow::Ok((leading, is_whole(trust, db, flake, system, &seen)?))
    })?;
    let outputs = |(_, package, status): &(Attribute, Package, Status)| {
        if *status == Status::Accepted { subjects(package) } else { Vec::new() }
    };
    let reports = reporter.reports_of_each(leading.iter().map(outputs).collect(), false)?;
    let hits = leading
        .iter()
        .zip(reports)
        .map(|((name, package, status), it)| Hit::new(name, package, *status, &it));
    Ok((hits.collect(), whole))
}

/// Every accepted evaluation of a flake.
pub(crate) fn accepted(trust: &Trust, db: &Db, flake: &Pin) -> Result<Vec<(Attribute, Outcome)>, ReadError> {
    let mut all = Vec::new();
    for attribute in scan(trust, db, flake, |_| true)?.1 {
        let answer = trust.evaluation(flake, &attribute, db)?.answer(attribute);
        all.extend(answer.outcome.map(|outcome| (answer.attribute, outcome)));
    }
    Ok(all)
}

/// The digests of the attributes that voters have evaluated, and those whose text is `wanted`.
fn scan(
    trust: &Trust,
    db: &Db,
    flake: &Pin,
    wanted: impl Fn(&str) -> bool,
) -> Result<(BTreeSet<Digest>, BTreeSet<Attribute>), ReadError> {
    let votes = |key: KeyId| trust.signer(key).is_some_and(|signer| signer.operator.is_some());
    let (mut seen, mut places) = (BTreeSet::new(), BTreeMap::new());
    db.each_evaluation(flake, |attribute, signer, position, text| {
        if votes(signer) && seen.len() < ATTRIBUTES {
            seen.insert(attribute);
            if wanted(text) {
                places.entry(attribute).or_insert((signer, position));
            }
        }
    })?;
    let mut attributes = BTreeSet::new();
    for (signer, position) in places.into_values() {
        if let Some(Entry::Evaluation(evaluation)) = db.entry(signer, position)? {
            attributes.insert(evaluation.attribute);
        }
    }
    Ok((seen, attributes))
}

fn is_for(attribute: &Attribute, system: &str) -> bool {
    !matches!(&attribute.0[..], [set, other, ..] if other != system && (set == "packages" || set == "legacyPackages"))
}

/// Whether the lists of the flake's packages are accepted, and each package is among the `seen`.
fn is_whole(
    trust: &Trust,
    db: &Db,
    flake: &Pin,
    system: &str,
    seen: &BTreeSet<Digest>,
) -> Result<bool, ReadError> {
    for path in (Selector { all: true, ..Selector::default() }).candidates(system) {
        let set = Selector { path, absolute: true, all: false };
        let look = |attribute| Ok::<_, ReadError>(trust.evaluation(flake, &attribute, db)?.answer(attribute));
        match set.resolve(system, look)?.pop().and_then(|answer| answer.outcome) {
            Some(Outcome::Missing) => {}
            Some(Outcome::Other(names))
                if names.iter().all(|name| seen.contains(&set.path.child(name).digest())) => {}
            _ => return Ok(false),
        }
    }
    // Only what is no package has no text.
    for set in scan(trust, db, flake, str::is_empty)?
        .1
        .into_iter()
        .filter(|set| set.0.len() > 2 && is_for(set, system))
    {
        if let Some(Outcome::Other(names)) = trust.evaluation(flake, &set, db)?.leading()
            && is_nested(names)
            && !names.iter().all(|name| seen.contains(&set.child(name).digest()))
        {
            return Ok(false);
        }
    }
    Ok(true)
}
