//! `check`, with its progress bar and its summary.

use std::time::Duration;

use anyhow::Result;
use attest_node::{
    Home,
    check::{self, CheckOptions, CheckReport, Checked, Event, Finding},
};
use console::style;
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    args::{Json, Targets, duration, whole},
    exit::Exit,
    print::{self, count, roughly},
};

/// In the order of the summary.
const FINDINGS: [(Finding, &str); 7] = [
    (Finding::Reproduced, "a build here gave the installed bytes"),
    (Finding::ContentAddressed, "the path is a hash of its contents"),
    (Finding::Unreproducible, "two builds differ from each other"),
    (Finding::Contradicted, "the installed bytes are not what the derivation gives"),
    (Finding::Failed, "the build failed here"),
    (Finding::Unbuildable, "the build could not be run here"),
    (Finding::Skipped, "not built yet"),
];
/// Files shown for one path, and paths shown for a result that is no difference. `--json` has more.
const SHOWN: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Nix's --store [default: the node's if there is a home, or else the one in Nix's settings]
    #[arg(long, value_name = "URI")]
    nix_store: Option<String>,
    /// Only show what would be built
    #[arg(long)]
    dry_run: bool,
    /// Stop after this long, such as 8h. The next run goes on from there
    #[arg(long = "for", value_parser = duration, value_name = "TIME")]
    time_limit: Option<Duration>,
    /// Build only N derivations, chosen at random among those that are left
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    sample: Option<usize>,
    /// Build again what failed or differed in an earlier run
    #[arg(long)]
    retry: bool,
    /// Have this machine's node sign the builds of all that a public cache also has
    #[arg(long)]
    attest: bool,
    /// Also sign what no public cache has. Its names, hashes and contents then reach the node's peers
    #[arg(long, requires = "attest")]
    include_private: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(home: Option<&Home>, args: Args) -> Result<Exit> {
    let mut options = CheckOptions::default();
    let named = args.targets.named()?;
    (options.targets, options.file, options.evaluation) = (named.names, named.file, named.options);
    options.store = args.nix_store;
    (options.dry_run, options.time_limit, options.sample) = (args.dry_run, args.time_limit, args.sample);
    (options.retry, options.attest, options.include_private) =
        (args.retry, args.attest, args.include_private);
    let bar = ProgressBar::new(0);
    let look = ProgressStyle::with_template("{bar:24} {prefix} {wide_msg}");
    bar.set_style(look.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let report = check::check(home, &options, &mut |event| show(&bar, event));
    bar.finish_and_clear();
    let report = report?;
    if args.format.json {
        print::json(&report)?;
    } else {
        summarise(&report, args.dry_run);
    }
    advise(&report, &options, home.is_some_and(|home| home.policy().is_ok()));
    Ok(match report.paths.iter().map(|path| path.result).min() {
        Some(Finding::Contradicted) => Exit::Disputed,
        _ if report.signing.is_some_and(|signing| signing.problem.is_some()) => Exit::Failed,
        Some(Finding::Reproduced | Finding::ContentAddressed) => Exit::Done,
        _ => Exit::Undecided,
    })
}

/// Redraws the bar on a terminal, and elsewhere prints a line for each build.
fn show(bar: &ProgressBar, event: Event) {
    match event {
        Event::Reading { done, total } => {
            bar.set_length(total);
            bar.set_position(done);
            bar.set_message(format!("reading {} of installed files", bytesize::ByteSize(total)));
        }
        Event::Building { name, again, done, total, left } => {
            let left = left.map(|left| format!(", about {} left", roughly(left))).unwrap_or_default();
            let again = if again { " again, since it differs" } else { "" };
            let (prefix, doing) = (format!("{done}/{total}{left}:"), format!("building {name}{again}"));
            if bar.is_hidden() {
                note!("{prefix} {doing}");
            }
            bar.set_length(total as u64);
            bar.set_position(done as u64);
            bar.set_prefix(prefix);
            bar.set_message(doing);
        }
        Event::Finished(path) if path.result != Finding::Reproduced => {
            bar.suspend(|| note!("{:14}  {}", coloured(path.result).for_stderr(), path.path));
        }
        Event::Warning(text) => bar.suspend(|| print::warn(text)),
        _ => {}
    }
}

fn summarise(report: &CheckReport, dry_run: bool) {
    let with = |finding| report.paths.iter().filter(move |path| path.result == finding);
    let names = Vec::from_iter(report.targets.iter().take(3).map(|target| target.name()));
    let more = if report.targets.len() > names.len() { " and others" } else { "" };
    say!("{}", style(format!("attest check of {}{more}", names.join(", "))).bold());
    let (built, took) = (count(report.builds, "build"), roughly(Duration::from_secs(report.seconds)));
    say!(
        "{} on {}, with Nix {}; this run made {built} in {took}\n",
        count(report.paths.len(), "path"),
        report.system,
        report.nix
    );
    for (finding, meaning) in FINDINGS.into_iter().filter(|(finding, _)| with(*finding).count() > 0) {
        say!("{:>6}  {:17}  {meaning}", with(finding).count(), coloured(finding));
    }
    for finding in [Finding::Contradicted, Finding::Unreproducible, Finding::Failed, Finding::Unbuildable] {
        let most = if finding <= Finding::Unreproducible { usize::MAX } else { SHOWN };
        with(finding).take(most).for_each(print_path);
        if let Some(more) = with(finding).count().checked_sub(most).filter(|more| *more > 0) {
            say!("\nand {more} more {finding}; --json lists all");
        }
    }
    if dry_run {
        say!("\nIt would build {}:", count(report.left.len(), "derivation"));
        report.left.iter().for_each(|drv| say!("  {drv}"));
    }
}

fn print_path(path: &Checked) {
    say!("\n{}  {}", coloured(path.result), path.path);
    path.reason.iter().for_each(|reason| say!("  {reason}"));
    path.files.iter().take(SHOWN).for_each(|change| say!("  {}: {}", change.file, change.change));
    if path.differing_files > SHOWN {
        say!("  and {}", count(path.differing_files - SHOWN, "more file"));
    }
    let lines = Vec::from_iter(path.log_tail.iter().flat_map(|log| log.lines()));
    lines[lines.len().saturating_sub(3)..].iter().for_each(|line| say!("  > {line}"));
}

fn advise(report: &CheckReport, options: &CheckOptions, has_home: bool) {
    let has = |finding| report.paths.iter().any(|path| path.result == finding);
    if !report.left.is_empty() && !options.dry_run {
        note!(
            "\n{} left to build. The same command goes on from here.",
            count(report.left.len(), "derivation")
        );
    }
    if has(Finding::Failed) {
        note!("\nA failed build is remembered too. --retry builds it again.");
    }
    match &report.signing {
        Some(signing) => {
            note!("\nSigned {}.", count(signing.signed, "new build"));
            if signing.private > 0 {
                let private = count(signing.private, "derivation");
                note!("Not signed: {private} that no public cache has. --include-private signs those too.");
            }
            signing.problem.iter().for_each(|problem| {
                print::warn(&format!("some builds are not signed: {problem}; run this again"))
            });
        }
        None if has(Finding::Contradicted) => {
            let first = if has_home { "" } else { "`attest setup`, and then " };
            let targets = Vec::from_iter(report.targets.iter().map(ToString::to_string));
            let typed = if options.file.is_none() && options.evaluation.overrides.is_empty() {
                &options.targets
            } else {
                &targets
            };
            note!(
                "\nTo withhold what is contradicted from Nix, run {first}`attest check {} --attest`.",
                typed.join(" ")
            );
        }
        None => {}
    }
}

fn coloured(finding: Finding) -> console::StyledObject<Finding> {
    match finding {
        Finding::Contradicted => style(finding).red().bold(),
        Finding::Reproduced | Finding::ContentAddressed => style(finding).green(),
        Finding::Skipped => style(finding).dim(),
        _ => style(finding).yellow(),
    }
}
