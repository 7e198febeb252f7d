//! The evidence rule on another machine. A build counts only if that machine's Nix ran it now, in the sandbox,
//! from the very inputs that this node has described.
//!
//! 1. If the machine's store has none of the outputs, and no other version of an input, it builds there.
//! 2. Otherwise the build runs in an empty private store there.
//! 3. Where that cannot be, as on macOS, `--check` must find the store's outputs equal.
//!
//! The machine is not believed on what the outputs hold or refer to. The node finds both in their NARs.

use std::{
    collections::{HashMap, hash_map::Entry},
    fs::File,
    io::BufReader,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::nix::{PathInfo, StorePath};

use super::slots::Farm;
use crate::{
    base::files::Scratch,
    builder::{
        evidence::NO_SANDBOX,
        job::{Ending, Job},
    },
    contents,
    nix::{Mode, Ran, Remote, Spool, changes::Files},
};

const UNTRUSTED: &str = "add the user to `trusted-users` in nix.conf";

pub(super) fn build(farm: &Farm, job: &mut Job, remote: &mut Remote, link: &Path) -> Result<Ending> {
    let (nix, drv) = (job.context.nix, job.derivation.path().clone());
    let needed = nix.closure(&[&job.closure[..], std::slice::from_ref(&drv)].concat())?;
    let needed = Vec::from_iter(needed.into_iter().map(|info| info.path));
    let missing = remote.missing(&[&needed[..], &job.outputs].concat())?;
    let present =
        |paths: &[StorePath]| Vec::from_iter(paths.iter().filter(|it| !missing.contains(it)).cloned());
    let (inputs, outputs) = (present(&job.closure), present(&job.outputs));
    let has_our_inputs = are_as_described(job, remote, &inputs)?;
    let lacking = Vec::from_iter(needed.iter().filter(|path| missing.contains(path)).cloned());
    job.version.clone_from(&remote.version);

    if has_our_inputs && outputs.is_empty() {
        let ran = run(job, remote, &lacking, Mode::Build)?;
        // Something else on the machine may have brought an output or an input in meanwhile.
        let sent = Vec::from_iter(job.closure.iter().filter(|path| missing.contains(path)).cloned());
        let is_whole = ran.error.is_some()
            || job.ran(&ran) && (job.outputs.len() == 1 || remote.store().built_here(&job.outputs)?);
        if is_whole && are_as_described(job, remote, &sent)? {
            return bring_back(farm, job, remote, ran, link);
        }
    }
    let apart = remote.privately(|apart| {
        let ran = run(job, apart, &needed, Mode::Build)?;
        ensure!(!ran.log.contains(NO_SANDBOX), "it has no sandbox for one");
        bring_back(farm, job, apart, ran, link)
    });
    let Err(obstacle) = apart else { return apart };
    let obstacle = || {
        format!(
            "its store has an output or another version of an input, and a private store failed: {obstacle:#}"
        )
    };
    ensure!(has_our_inputs && outputs == job.outputs, obstacle());
    let ran = run(job, remote, &lacking, Mode::Check)?;
    ensure!(ran.error.is_none() && job.ran(&ran), obstacle());
    // A check compares with what is registered, and not with the files.
    let trees = download(farm, job, remote)?;
    ensure!(are_as_described(job, remote, &outputs)?, "the outputs have been changed on its disk");
    adopt(farm, job, &trees, link).map(|()| (None, ran.log))
}

/// Whether the machine has registered these paths with the bytes that the job has described.
fn are_as_described(job: &Job, remote: &Remote, paths: &[StorePath]) -> Result<bool> {
    let there = remote.infos(paths)?;
    let is_same = |path: &StorePath| Some(job.describer.get(path).ok()?.contents.has_bytes(there.get(path)?));
    Ok(paths.iter().all(|path| is_same(path) == Some(true)))
}

fn run(job: &Job, remote: &Remote, lacking: &[StorePath], mode: Mode) -> Result<Ran> {
    let (nix, drv) = (job.context.nix, job.derivation.path());
    match nix.copy_to(&remote.store(), lacking) {
        Err(error) if format!("{error:#}").contains("signature") => {
            bail!("its Nix takes no inputs from this user; {UNTRUSTED} there")
        }
        copied => copied?,
    }
    let ran = remote.realise(nix, drv, mode, job.context.timeout)?;
    ensure!(ran.built.iter().all(|built| built == drv), "it lost an input, and built its own");
    Ok(ran)
}

fn bring_back(farm: &Farm, job: &mut Job, remote: &Remote, ran: Ran, link: &Path) -> Result<Ending> {
    let ending = job.ended(ran)?;
    if ending.0.is_none() {
        let trees = download(farm, job, remote)?;
        adopt(farm, job, &trees, link)?;
    }
    Ok(ending)
}

/// The outputs as NARs, and unpacked under their own names.
struct Trees(Spool, Scratch);

/// Fetches and describes the outputs.
fn download(farm: &Farm, job: &mut Job, remote: &Remote) -> Result<Trees> {
    let (spool, folder) = (Spool::for_checked(job.work.path())?, Scratch::new(job.work.path())?);
    let mut left = Vec::new();
    for out in job.outputs.clone() {
        let (nar, tree) = (spool.nar(&out), folder.path().join(out.base_name()));
        remote.download(&out, &nar, farm.settings.config().limits.nar_size.0)?;
        Files::of_nar(BufReader::new(File::open(nar)?), Some(&tree))
            .with_context(|| format!("cannot unpack {out}"))?;
        let fits = job.derivation.fixed_address().is_none_or(|ca| contents::fits_address(&out, &ca, &tree));
        ensure!(fits, "what it sent does not match the derivation's hash");
        left.push((job.scan(&tree)?, out, tree));
    }
    while !left.is_empty() {
        let waits = |path: &StorePath| left.iter().any(|(_, out, _)| out == path);
        let next =
            left.iter().position(|(references, out, _)| !references.iter().any(|it| it != out && waits(it)));
        let (references, out, tree) =
            left.remove(next.context("its outputs refer to each other in a circle")?);
        job.describer.add_tree(&out, &references, &tree)?;
    }
    Ok(Trees(spool, folder))
}

/// Gives this node's store the outputs that it lacks, and keeps the others if they differ from its own.
fn adopt(farm: &Farm, job: &Job, Trees(spool, folder): &Trees, link: &Path) -> Result<()> {
    let (nix, mut next, mut closure) = (job.context.nix, job.outputs.clone(), HashMap::new());
    while let Some(path) = next.pop() {
        if let Entry::Vacant(place) = closure.entry(path.clone()) {
            let ca = job.derivation.fixed_address().filter(|_| job.outputs.contains(&path));
            let info = PathInfo { ca, ..job.describer.get(&path)?.contents.info() };
            next.extend(info.references.iter().cloned());
            place.insert(info);
        }
    }
    let imported = nix.copy_spooled(spool, &Vec::from_iter(closure.into_values()), &job.outputs);
    let stored = imported.and_then(|()| nix.root(link, &job.outputs));
    *farm.import_problem.lock() = stored.err().map(|error| {
        format!("this node's store does not take what its machines build ({error:#}); with a daemon, {UNTRUSTED} here")
    });
    job.outputs.iter().try_for_each(|out| job.keep(out, &folder.path().join(out.base_name())))
}
