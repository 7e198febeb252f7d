//! The top-level help, which groups the commands by task.

use std::fmt::Write;

use clap::Command;

/// Each task, with its commands and an example.
const GROUPS: [(&str, &[&str], &str); 8] = [
    ("Check this machine", &["check", "setup", "status", "doctor"], "attest check /run/current-system"),
    (
        "Have it built, and install it",
        &["submit", "requests", "query", "fetch", "search", "build"],
        "attest submit .#hello --runtime --wait",
    ),
    ("Look into a result", &["diff", "log", "audit", "proof", "cas"], "attest diff ./result"),
    (
        "Work with other machines",
        &["invite", "join", "trust", "peer", "mirror", "id"],
        "attest invite --pair",
    ),
    (
        "Build for others",
        &["allow", "disallow", "jobs", "run", "hook", "retract", "eval"],
        "attest run -- nix build",
    ),
    ("Attest for everyone", &["rebuild", "report", "publish", "ci"], "attest rebuild --flake . --watch"),
    ("Look after a node", &["init", "node", "gc", "cache", "db", "key"], "attest gc --older-than 30d"),
    ("Set up a shell", &["completions", "man"], "attest completions bash"),
];

const END: &str = "\
`attest COMMAND --help` has the flags of each command.
A TARGET is a store path, a result link, FLAKE#ATTR, -f FILE ATTR, -A ATTR, or a folder such as `.`.
Exit codes: 0 done or accepted, 1 error or failed build, 2 usage, 3 too few votes, 4 something differs.";

pub(super) fn grouped(attest: Command) -> Command {
    let (heading, literal) = (*attest.get_styles().get_header(), *attest.get_styles().get_literal());
    let mut groups = String::new();
    for (task, names, example) in GROUPS {
        // Writing to a string cannot fail.
        let _ = writeln!(groups, "{heading}{task}:{heading:#}");
        for command in names.iter().filter_map(|name| attest.find_subcommand(name)) {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let _ = writeln!(groups, "  {literal}{:11}{literal:#}  {about}", command.get_name());
        }
        let _ = writeln!(groups, "  For example: {example}\n");
    }
    attest.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}{heading}Options:{heading:#}\n{{options}}\n\n{END}\n"
    ))
}
