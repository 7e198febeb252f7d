//! What several pages show.

use std::time::{Duration, UNIX_EPOCH};

use attest_protocol::{nix::StorePath, trust::Status};
use maud::{Markup, html};

use super::terms::meaning;
use crate::{
    base::clock,
    serve::web::{
        params::{Params, escape},
        survey::Lag,
        views::{Failure, Origin, Summary},
    },
    verdicts::Cause,
};

/// The last second of the year 9999. A signer can claim any time, and later ones have no spelling.
const END_OF_TIME: u64 = 253_402_300_799;

/// A state, in a word as well as a colour.
pub(super) fn badge(state: impl ToString) -> Markup {
    let state = state.to_string();
    html! { span class={ "badge " (state) } title=[meaning(&state)] { (state) } }
}

/// One of the page's terms, with its meaning as a title.
pub(super) fn term(word: &str) -> Markup {
    html! { span.term title=[meaning(word)] { (word) } }
}

pub(super) fn address(path: &StorePath) -> String {
    format!("/outputs/{}", escape(path.base_name()))
}

/// A path's name, with enough of its hash to tell it from others.
pub(super) fn link(path: &StorePath) -> Markup {
    html! { a.name href=(address(path)) { (path.name()) } " " code.hash { (format!("{:.8}", path.digest())) } }
}

pub(super) fn table_of(outputs: &[Summary]) -> Markup {
    html! {
        table {
            thead { tr { th { (term("Output")) } th { (term("Verdict")) } th.number title="How many operators got each result" { "Operators" } th.number.wide { "Last vote" } } }
            tbody {
                @for output in outputs {
                    tr {
                        td.fill { (link(&output.out)) @if let Some(words) = &output.description { p.note { (words) } } }
                        td { (badge(output.status)) }
                        td.number { (split(output)) }
                        td.number.wide { (when(output.time)) }
                    }
                }
            }
        }
    }
}

/// How many operators got each result.
pub(super) fn split(output: &Summary) -> String {
    let counts: Vec<_> = output.tallies.iter().take(4).map(u64::to_string).collect();
    match (output.status, output.tallies.len()) {
        (Status::Unknown, _) => "–".into(),
        (_, 5..) => counts.join(" vs ") + " …",
        _ => counts.join(" vs "),
    }
}

pub(super) fn cause(origin: &Origin) -> Markup {
    html! {
        @match origin.cause {
            Cause::References => "The same bytes, but a dependency differs.",
            Cause::Address => "The same bytes and references, so a vote is wrong about the content address.",
            Cause::Inputs => "Its builders had different inputs.",
            _ => "Not reproducible itself: equal inputs gave different bytes.",
        }
        @if !matches!(origin.cause, Cause::Own | Cause::Address) {
            @if origin.roots.is_empty() { " The page has not found where it begins." } @else { " It begins in " }
            @for (index, root) in origin.roots.iter().enumerate() { @if index > 0 { ", " } (link(root)) }
        }
    }
}

/// How to see what differs, which takes the bytes and so a command.
pub(super) fn how_to_compare(out: &StorePath) -> Markup {
    html! { p.compare { "To see the files that differ, run " code { "attest diff " (out) } } }
}

pub(super) fn failures(heading: &str, failures: &[Failure]) -> Markup {
    html! {
        @if !failures.is_empty() {
            section.card {
                div.heading { h2 { (heading) } a href="/failures" { "All failed builds" } }
                @for it in failures { (failure(it)) }
            }
        }
    }
}

pub(super) fn failure(failure: &Failure) -> Markup {
    html! {
        details {
            summary { b { (failure.drv.name()) } " failed at " (failure.signer) ", " (when(failure.time)) }
            p.note { (failure.reason) }
            @if !failure.log_tail.is_empty() { pre { (failure.log_tail) } }
            p.note { "For the whole log, run " code { "attest log " (failure.drv) } }
        }
    }
}

pub(super) fn lagging(lag: &Lag) -> Markup {
    html! {
        @if lag.policy {
            p.notice { "The policy has changed, and lists and counts are catching up. An output's own page is current." }
        } @else if lag.entries > 0 {
            p.notice { "Lists and counts do not cover the last " (count(lag.entries, "entry", "entries")) " yet." }
        }
    }
}

pub(super) fn more(params: &Params, next: Option<&str>) -> Markup {
    html! { @if next.is_some() { p.more { a rel="next" href=(params.link(params.filter, next)) { "Next page" } } } }
}

pub(super) fn when(time: u64) -> Markup {
    let words = match clock::now().checked_sub(time) {
        _ if time == 0 => return html! { "never" },
        Some(..60) => "just now".into(),
        Some(age @ ..3600) => format!("{} min ago", age / 60),
        Some(age @ ..172_800) => format!("{} h ago", age / 3600),
        _ => date(time),
    };
    html! { time datetime=(moment(time)) title=(moment(time)) { (words) } }
}

pub(super) fn date(time: u64) -> String {
    moment(time).chars().take(10).collect()
}

fn moment(time: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.min(END_OF_TIME))).to_string()
}

pub(super) fn number(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", self::number(thousands), number % 1000),
    }
}

pub(super) fn count(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", number(count), if count == 1 { one } else { many })
}

/// Rounded down, so that only a whole is 100%.
pub(super) fn percent(part: u64, whole: u64) -> String {
    match part.saturating_mul(1000).checked_div(whole) {
        None => "–".into(),
        Some(1000) => "100%".into(),
        Some(tenths) => format!("{}.{}%", tenths / 10, tenths % 10),
    }
}
