//! `ci`.

use std::path::PathBuf;

use anyhow::Result;
use attest_node::operators::{self, CiOptions, CiResult};

use crate::{
    args::{Json, Targets},
    exit::Exit,
    print::{self, count},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// The secret key, as `nix key generate-secret` writes one [default: the key in ATTEST_KEY]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Where the key's one log is: a folder, or s3://BUCKET/PREFIX
    #[arg(long, value_name = "FOLDER|s3://…")]
    log: String,
    /// Nix's --store
    #[arg(long, value_name = "URI")]
    nix_store: Option<String>,
    /// Also attest the build dependencies that Nix need not build
    #[arg(long)]
    closure: bool,
    /// Also publish the outputs, as a binary cache in the same place
    #[arg(long)]
    nars: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    let (named, mut options) = (args.targets.named()?, CiOptions::default());
    (options.targets, options.file, options.evaluation) = (named.names, named.file, named.options);
    (options.key, options.log, options.store) = (args.key, args.log, args.nix_store);
    (options.closure, options.nars) = (args.closure, args.nars);
    let report = operators::ci(&options, |line| note!("{line}"))?;
    let attested = report.builds.iter().filter(|it| it.result == CiResult::Attested).count();
    if args.format.json {
        print::json(&report)?;
    } else {
        report
            .builds
            .iter()
            .filter(|it| it.is_target)
            .flat_map(|it| &it.outputs)
            .for_each(|out| say!("{out}"));
    }
    note!(
        "Attested {attested} of {}. The log has {}, and its key is {}",
        count(report.builds.len(), "derivation"),
        count(report.entries, "entry"),
        report.key
    );
    report.cache_key.iter().for_each(|key| note!("The binary cache is signed with {key}"));
    Ok(if attested == report.builds.len() { Exit::Done } else { Exit::Failed })
}
