//! The reports on watched flakes, for the node's own page and for a static site.

use attest_protocol::nix::StorePath;
use maud::{Markup, html};

use super::{
    chart::{self, Bar},
    parts::{self, badge, count, date, number, percent},
    terms::prose,
};
use crate::{
    builder::watch::{Changes, Differing, RevisionReport, RevisionState, RevisionSummary, WatchedFlake},
    verdicts::Cause,
};

/// Where the pages are shown. A static site has no page for an output.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Links {
    Node,
    Site,
}

/// The title and the body.
pub(super) fn index(flakes: &[WatchedFlake], links: Links) -> (String, Markup) {
    let body = html! {
        h1 { "Reports" }
        p.lead { "What came of rebuilding each revision of the flakes that this node watches." }
        @if flakes.is_empty() {
            section.card { p.empty { "No flake is watched. " code { "attest rebuild --flake REF --watch" } " follows one." } }
        }
        @for flake in flakes {
            section.card {
                div.heading { h2.name { (flake.flake) } @if flake.every.is_none() { span.note { "no longer watched" } } }
                @if let Some(problem) = flake.problem.as_ref().filter(|_| links == Links::Node) { p.notice.bad { (prose(problem)) } }
                (over_time(&flake.revisions))
                @if flake.revisions.is_empty() { p.empty { "No revision has been evaluated yet." } } @else { (table(&flake.revisions, links)) }
            }
        }
    };
    ("Reports".into(), body)
}

pub(super) fn revision(report: &RevisionReport, links: Links) -> (String, Markup) {
    let (summary, counts) = (&report.summary, report.summary.counts);
    let tiles = [
        ("Differing", counts.differing, "other bytes than another build or a cache"),
        ("Not compared", counts.uncompared, "built once, and nobody else has it"),
        ("Failed", counts.failed, "its build failed, could not run, or was cancelled"),
    ];
    let body = html! {
        div.heading { h1 { "Revision " (short(&summary.revision)) } (state(summary)) }
        p.lead {
            a.name href=(if links == Links::Node { "/reports" } else { "index.html" }) { (summary.flake) }
            " · seen on " (date(summary.seen))
            @if counts.waiting > 0 { " · " (count(counts.waiting, "derivation is", "derivations are")) " not built" }
            " · " a href=(links.json(summary)) { "JSON" }
        }
        @if let Some(problem) = &report.problem { p.notice.bad { (prose(problem)) } }
        div.tiles {
            div.tile {
                span { "Reproducible" }
                b { (percent(counts.reproduced, bar(summary).total())) }
                small { (number(counts.reproduced)) " of " (count(bar(summary).total(), "derivation", "derivations")) " compared" }
            }
            @for (name, figure, meaning) in tiles { div.tile { span { (name) } b { (number(figure)) } small { (meaning) } } }
        }
        @if let Some(it) = &report.changes { (changes(it)) }
        @if !report.differing.is_empty() {
            section.card #differing {
                h2 { "What differs" }
                @for it in &report.differing { (differing(it, links)) }
                (rest(counts.differing, report.differing.len()))
            }
        }
        @if !report.failed.is_empty() {
            section.card #failed {
                h2 { "What failed" }
                @for it in &report.failed { article.dispute { b.name { (it.drv.name()) } p.note { (prose(&it.reason)) } } }
                (rest(counts.failed, report.failed.len()))
            }
        }
    };
    (format!("Revision {}", short(&summary.revision)), body)
}

fn over_time(revisions: &[RevisionSummary]) -> Markup {
    let bars = Vec::from_iter(revisions.iter().map(bar));
    let (Some(first), Some(last)) = (bars.first(), bars.last()) else { return html! {} };
    let Some(latest) = bars.iter().rfind(|bar| bar.total() > 0) else {
        return html! { p.empty { (prose("Nothing is compared yet. That takes a cache or another builder that this node counts; see `attest trust`.")) } };
    };
    chart::draw(&bars, &format!("{}: {}", latest.label, latest.words()), [&first.label, &last.label])
}

fn table(revisions: &[RevisionSummary], links: Links) -> Markup {
    html! {
        table {
            thead { tr { th { "Revision" } th.wide { "Seen" } th { "State" } th.number { "Share" } th.number.wide { "Differing" } th.number.wide { "Failed" } } }
            tbody {
                @for it in revisions.iter().rev() {
                    tr {
                        td.fill { a href=(links.page(it)) { code { (short(&it.revision)) } } }
                        td.wide { (date(it.seen)) }
                        td { (state(it)) }
                        td.number { (percent(it.counts.reproduced, bar(it).total())) }
                        td.number.wide { (number(it.counts.differing)) }
                        td.number.wide { (number(it.counts.failed)) }
                    }
                }
            }
        }
    }
}

fn changes(changes: &Changes) -> Markup {
    let lists = [
        ("Newly differing", &changes.now_differing),
        ("Newly failing", &changes.now_failing),
        ("Now reproduced", &changes.now_reproduced),
        ("Added", &changes.added),
        ("Removed", &changes.removed),
    ];
    html! {
        section.card #changes {
            h2 { "Since " (short(&changes.since)) }
            p { (count(changes.rebuilt as u64, "package has", "packages have")) " a new derivation." }
            @for (heading, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
                p { b { (heading) ": " } (names.join(", ")) }
            }
        }
    }
}

fn differing(it: &Differing, links: Links) -> Markup {
    html! {
        article.dispute {
            p { (links.output(&it.out)) " differs from " (it.other) "." }
            p.note {
                @if it.cause == Cause::Own { "The difference begins in its own build." } @else {
                    "It was built from inputs that differ"
                    @for (index, root) in it.roots.iter().enumerate() { (if index == 0 { ", and that begins in " } else { ", " }) (links.output(root)) }
                    "."
                }
            }
            @for change in &it.files { p { code.name { (change.file) } " " (change.change) } }
            (rest(it.differing_files as u64, it.files.len()))
            @if let Some(problem) = &it.files_problem { p.note { "Its files could not be compared" @if links == Links::Node { ": " (prose(problem)) } @else { "." } } }
        }
    }
}

fn rest(all: u64, shown: usize) -> Markup {
    html! { @if all > shown as u64 { p.note { "And " (number(all - shown as u64)) " more." } } }
}

fn state(summary: &RevisionSummary) -> Markup {
    badge(match summary.state {
        RevisionState::Building => "building",
        RevisionState::Complete => "complete",
        RevisionState::Dropped => "dropped",
    })
}

fn bar(summary: &RevisionSummary) -> Bar {
    Bar {
        label: short(&summary.revision),
        reproduced: summary.counts.reproduced,
        differing: summary.counts.differing,
    }
}

fn short(revision: &str) -> String {
    format!("{:.12}", revision.trim_start_matches("sha256:"))
}

impl Links {
    pub(super) fn page(self, RevisionSummary { id, number, .. }: &RevisionSummary) -> String {
        if self == Self::Node { format!("/reports/{id}/{number}") } else { format!("{id}-{number}.html") }
    }

    pub(super) fn json(self, RevisionSummary { id, number, .. }: &RevisionSummary) -> String {
        if self == Self::Node {
            format!("/api/v1/reports/{id}/{number}")
        } else {
            format!("{id}-{number}.json")
        }
    }

    fn output(self, path: &StorePath) -> Markup {
        if self == Self::Node {
            parts::link(path)
        } else {
            html! { b.name title=(path) { (path.name()) } }
        }
    }
}
