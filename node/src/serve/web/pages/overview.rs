//! The first page.

use bytesize::ByteSize;
use maud::html;

use super::{
    Shown,
    chart::chart,
    parts::{count, failures, lagging, link, number, percent, table_of},
    terms::prose,
};
use crate::serve::web::{Refusal, Web, params::Params, survey::Filter};

const SPANS: [(usize, &str); 3] = [(30, "30 days"), (180, "6 months"), (720, "2 years")];

pub(super) fn page(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let (node, days) = (web.overview()?, web.history(params)?);
    let outputs = |filter| node.outputs.get(&filter).copied().unwrap_or(0);
    let compared = outputs(Filter::Reproduced) + outputs(Filter::Differing);
    let tiles = [
        (Filter::Accepted, "Accepted", "a quorum agrees"),
        (Filter::Pending, "Pending", "too few votes"),
        (Filter::Disputed, "Disputed", "results differ"),
    ];
    let body = html! {
        h1 { "Overview" }
        p.lead {
            @match (node.trusts_nobody, node.builder) {
                (true, true) => "This node builds for others. It trusts nobody itself, and need not. ",
                (true, false) => "",
                _ => { "Accepts what " b { (node.rule) } " agree on" @if node.deep { ", inputs included" } ". " }
            }
            (count(node.peers as u64, "peer", "peers")) " · " (count(node.signers as u64, "signer", "signers"))
            " · " (ByteSize(node.database_bytes)) " on disk · attest " (node.version)
        }
        @for problem in &node.problems { p.notice.bad { (prose(problem)) } }
        (lagging(&node.lag))
        @if node.deep { p.notice { "Lists and counts look at each output's own votes. Its page also checks all that it was built from." } }
        div.tiles {
            a.tile href="/outputs?filter=reproduced" {
                span { "Reproducible" }
                b { (percent(outputs(Filter::Reproduced), compared)) }
                small { "of " (count(compared, "output", "outputs")) " with two votes or more" }
            }
            @for (filter, name, meaning) in tiles {
                a.tile href={ "/outputs?filter=" (filter.name()) } {
                    span class={ "key " (filter.name()) } { (name) }
                    b { (number(outputs(filter))) }
                    small { (meaning) }
                }
            }
        }
        @if !node.contradicted.is_empty() {
            section.card #contradicted {
                h2 { "Contradicted paths" }
                @for path in &node.contradicted { p { (link(path)) } }
            }
        }
        section.card {
            div.heading {
                h2 { "Reproducibility over time" }
                nav.tabs aria-label="Time span" {
                    @for (span, name) in SPANS {
                        a href={ "/?days=" (span) } aria-current=[(span == params.days()).then_some("true")] { (name) }
                    }
                }
            }
            (chart(&days))
        }
        section.card {
            h2 { "Latest outputs" }
            @if node.latest.is_empty() {
                p.empty { "Nothing is attested yet. " code { "attest submit" } " asks builders for a build." }
            } @else { (table_of(&node.latest)) }
        }
        (failures("Latest failed builds", &node.failures))
    };
    Ok(Shown::Page { title: "Overview".into(), body })
}
