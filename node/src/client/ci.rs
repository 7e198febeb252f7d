//! `attest ci`: building, attesting and publishing in a job that has no home and no node.

use std::{
    collections::{HashMap, HashSet},
    env,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow, bail};
use attest_protocol::{
    PublicKey, SecretKey,
    flake::Selector,
    nix::{Derivation, PathInfo, StorePath},
    record::Entry,
    text,
};
use parking_lot::Mutex;
use serde::Serialize;

use super::target::evaluate_alone;
use crate::{
    base::files::{self, Scratch},
    bucket::Bucket,
    builder::{
        Context, evidence,
        inputs::{self, Failed, Supply},
        job::Job,
        plan::unfit,
        wanted_of,
    },
    contents,
    home::Config,
    nars::BuildArchive,
    nix::{About, EvalOptions, KEY_VARIABLE, Nix},
    published::{BinaryCache, SharedLog},
};

/// How long finished builds wait for others to be published with. A job that is killed loses no more.
const PUBLISH_EVERY: Duration = Duration::from_secs(60);
const NO_SANDBOX: &str = "nothing is attested, because Nix has no sandbox here. In a container, that takes \
                          --privileged; elsewhere, `sandbox = true` in nix.conf, and user namespaces";

/// What a job is to attest, and where its log is.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CiOptions {
    /// The file of the secret key. Without one, the key is in `ATTEST_KEY`.
    pub key: Option<PathBuf>,
    /// A folder, or `s3://BUCKET/PREFIX`.
    pub log: String,
    /// Derivations, their outputs, `FLAKE#ATTR`, or attributes of `file`.
    pub targets: Vec<String>,
    /// A Nix file to take attributes from.
    pub file: Option<PathBuf>,
    /// Nix's `--store`.
    pub store: Option<String>,
    /// How to evaluate the targets.
    pub evaluation: EvalOptions,
    /// Also builds the dependencies that the store or a substituter has.
    pub closure: bool,
    /// Also publishes the outputs, as a binary cache.
    pub nars: bool,
}

/// What a job did.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct CiReport {
    /// The key that signed, for `attest trust add`.
    pub key: PublicKey,
    /// The key that signs the binary cache, if one was written.
    pub cache_key: Option<PublicKey>,
    /// The entries in the log, with those of other jobs.
    pub entries: u64,
    /// Dependencies first.
    pub builds: Vec<CiBuild>,
}

/// One derivation of a job.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct CiBuild {
    /// The derivation.
    pub drv: StorePath,
    /// Whether it was named, and is not only a dependency.
    pub is_target: bool,
    /// How it ended.
    pub result: CiResult,
    /// Its outputs, if it is attested.
    pub outputs: Vec<StorePath>,
    /// Why it is not.
    pub reason: Option<String>,
}

/// How a derivation of a job ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CiResult {
    /// It was built, and that is signed.
    Attested,
    /// Its build failed, and that is signed.
    Failed,
    /// It could not be built here, and nothing is signed.
    Unbuildable,
}

/// Builds the targets, and those of their dependencies that Nix would have to build, each once. It appends what
/// they gave to the published log. `say` gets the builds' output and the warnings, a line at a time.
pub fn ci(options: &CiOptions, say: fn(&str)) -> Result<CiReport> {
    let key = read_key(options.key.as_deref())?;
    let bucket = Bucket::open(&options.log.parse()?)?;
    let log = SharedLog { bucket: &bucket, key: &key, has_nars: options.nars };
    if log.size()? == 0 {
        say(&format!(
            "warning: {} has no log, so one is started. If this key has signed elsewhere, that convicts it.",
            bucket.place()
        ));
    }
    let nix = Nix::new(options.store.as_deref())?
        .with_arguments(options.evaluation.clone())
        .beside_log(Some(bucket.place()));
    let (about, scratch) = (nix.about()?, Scratch::new(&env::temp_dir())?);
    nix.open_store();
    let probe = Scratch::new(scratch.path())?;
    nix.build_nothing(probe.path()).and_then(|_| nix.check_sandbox(probe.path())).context(NO_SANDBOX)?;
    let (config, archive) = (Config::default(), BuildArchive::open(scratch.path().join("kept"))?);
    let context = Context {
        nix: &nix.tapped(move |name, line| say(&format!("{name}> {}", text::printable(line)))),
        version: &about.version,
        memory: &Mutex::new(HashMap::new()),
        archive: &archive,
        wanted: &|built| options.nars && !contents::is_stored(&nix, built),
        budget: u64::MAX / 2,
        scratch: scratch.path(),
        timeout: config.builder.timeout,
        witness: None,
    };
    let kept = |info: &PathInfo| archive.nar(info.nar_hash);
    let cache = options.nars.then(|| BinaryCache::open(&bucket, &key, &nix, &kept, scratch.path()));
    let (mut cache, failed) = (cache.transpose()?, Failed::default());
    let supply = Supply { failed: &failed, fixed: &|_, _| false };
    let (mut builds, mut unpublished, mut since) = (Vec::new(), Vec::new(), Instant::now());
    let targets = targets(&nix, &about, options, say)?;
    for derivation in plan(&context, &supply, &targets, options.closure)? {
        let (mut build, entry) = build(&context, &supply, &about, &derivation);
        build.is_target = targets.contains(&build.drv);
        say(&match &build.reason {
            Some(reason) => format!("{} is not attested: {reason}", build.drv),
            None => format!("built {}", build.drv),
        });
        if let (Some(cache), Some(Entry::Attestation(attestation))) = (&mut cache, &entry) {
            cache.add(attestation)?;
        }
        builds.push(build);
        unpublished.extend(entry);
        if since.elapsed() >= PUBLISH_EVERY {
            log.append(&std::mem::take(&mut unpublished))?;
            since = Instant::now();
        }
    }
    let entries = log.append(&unpublished)?;
    Ok(CiReport { key: key.public(), cache_key: cache.map(|it| it.key()), entries, builds })
}

fn read_key(file: Option<&Path>) -> Result<SecretKey> {
    let make = "`nix key generate-secret --key-name NAME` makes one";
    let (text, source) = match (file, env::var(KEY_VARIABLE)) {
        // An error would print it into the job's log.
        (Some(file), _) if !file.exists() && file.to_string_lossy().trim_end().ends_with("==") => {
            bail!("--key takes a file, and this looks like the key itself; put that in {KEY_VARIABLE}")
        }
        (Some(file), _) => (files::read_text(file)?, file.display().to_string()),
        (None, Ok(text)) if !text.trim().is_empty() => (text, KEY_VARIABLE.to_owned()),
        _ => bail!(
            "there is no key to sign with; name its file with --key, or put it in {KEY_VARIABLE}; {make}"
        ),
    };
    text.parse().map_err(|error| anyhow!("{source} holds no secret key ({error}); {make}"))
}

fn targets(nix: &Nix, about: &About, options: &CiOptions, say: fn(&str)) -> Result<HashSet<StorePath>> {
    let (sets, single): (Vec<_>, Vec<_>) =
        options.targets.iter().cloned().partition(|it| it.contains('#') && it.ends_with('*'));
    let (evaluator, mut targets) = (nix.evaluator(&Config::default().flakes), HashSet::new());
    for (flake, members) in sets.iter().filter_map(|it| it.split_once('#')) {
        let (locked, selector) = (evaluator.lock(flake)?, Selector::parse(members)?);
        let found = evaluator.attributes(&locked, &selector, about.system())?;
        let (drvs, problem) = wanted_of(&selector, about.system(), &found)?;
        problem.iter().for_each(|problem| say(&format!("warning: {problem}")));
        targets.extend(drvs);
    }
    let file = options.file.as_deref().filter(|_| sets.is_empty() || !single.is_empty());
    for (path, _) in evaluate_alone(nix, file, &single)? {
        let drv = if path.is_derivation() { Some(path.clone()) } else { nix.deriver(&path) };
        let drv = drv.filter(|drv| nix.real(drv).exists());
        targets.insert(drv.with_context(|| {
            format!("the store has no derivation of {path}; name it as FLAKE#ATTR or -f FILE ATTR")
        })?);
    }
    anyhow::ensure!(!targets.is_empty(), "that names no derivation; name an attribute that is one");
    Ok(targets)
}

/// The derivations to build, dependencies first.
fn plan(
    context: &Context,
    supply: &Supply,
    targets: &HashSet<StorePath>,
    whole: bool,
) -> Result<Vec<Derivation>> {
    let (nix, mut wanted, mut all) = (context.nix, targets.clone(), Vec::new());
    // From the top down, so that one search covers the targets below it.
    let (closure, mut searched) = (nix.closure(&Vec::from_iter(targets.iter().cloned()))?, HashSet::new());
    for path in closure.iter().rev().map(|info| &info.path).filter(|path| path.is_derivation()) {
        if !whole && !wanted.contains(path) {
            continue;
        }
        let derivation = nix.derivation(path)?;
        if !whole && !searched.contains(path) {
            // Whatever stops this search stops the build too, which then reports it.
            let below = inputs::lacking(context, supply, &derivation).unwrap_or_default();
            searched.extend(below.iter().map(|it| it.path().clone()));
            wanted.extend(below.iter().map(|it| it.path().clone()));
        }
        // A download proves itself, and its URL may be dead while a substituter has it.
        all.extend((derivation.fixed_address().is_none() || targets.contains(path)).then_some(derivation));
    }
    all.reverse();
    Ok(all)
}

fn build(
    context: &Context,
    supply: &Supply,
    about: &About,
    derivation: &Derivation,
) -> (CiBuild, Option<Entry>) {
    let drv = derivation.path().clone();
    let built = unfit(derivation, about).map_or(Ok(()), |reason| Err(anyhow!(reason))).and_then(|()| {
        let mut job = Job::prepare(context, supply, derivation)?;
        let ending = evidence::build(&mut job, &context.scratch.join(drv.digest().to_string()))?;
        job.conclude(ending)
    });
    let (result, outputs, reason, entry) = match built {
        Ok(Ok(it)) => {
            let outputs = it.outputs.iter().map(|output| output.contents.out().clone()).collect();
            (CiResult::Attested, outputs, None, Some(Entry::Attestation(it)))
        }
        Ok(Err(failure)) => {
            supply.failed.lock().insert(drv.clone());
            (CiResult::Failed, Vec::new(), Some(failure.reason.clone()), Some(Entry::Failure(failure)))
        }
        Err(error) => (CiResult::Unbuildable, Vec::new(), Some(text::one_line(&format!("{error:#}"))), None),
    };
    (CiBuild { drv, is_target: false, result, outputs, reason }, entry)
}
