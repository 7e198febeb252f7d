//! Search results and disputes.

use maud::html;

use super::{
    Shown, failures,
    parts::{address, badge, cause, how_to_compare, lagging, link, more, split, table_of, when},
    terms::meaning,
};
use crate::serve::web::{
    Refusal, Web,
    params::Params,
    path_of,
    survey::Filter,
    views::{Dispute, hash_part},
};

pub(super) fn outputs(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let (page, words) = (web.outputs(params)?, params.q.trim());
    if hash_part(words).is_some() && params.filter.is_none() && page.next.is_none() {
        // A path that nobody attested still has a page, which says who is missing.
        let typed = words.split('/').find_map(|part| path_of(part).ok()).filter(|_| page.items.is_empty());
        if let Some(only) = if let [only] = &page.items[..] { Some(&only.out) } else { typed.as_ref() } {
            return Ok(Shown::Elsewhere(address(only)));
        }
    }
    // What only ever failed has no output to be found by.
    let is_search = !words.is_empty() && params.filter.is_none() && params.after::<String>()?.is_none();
    let failed = is_search.then(|| web.failed(params)).transpose()?.filter(|failed| !failed.items.is_empty());
    let filters = Filter::STATUSES.into_iter().chain([Filter::Reproduced, Filter::Differing]).map(Some);
    let body = html! {
        h1 { "Outputs" @if !words.is_empty() { " matching “" (words) "”" } }
        nav.tabs aria-label="Filter" {
            @for filter in [None].into_iter().chain(filters) {
                a href=(params.link(filter, None)) title=[filter.and_then(|it| meaning(it.name()))] aria-current=[(filter == params.filter).then_some("true")] {
                    (filter.map_or("all", Filter::name))
                }
            }
        }
        (lagging(&web.survey.lag()))
        section.card {
            @if !page.items.is_empty() { (table_of(&page.items)) }
            @else if page.next.is_some() { p.empty { "None so far. The next page searches further." } }
            @else { p.empty { "No attested output matches." } }
        }
        (more(params, page.next.as_deref()))
        @if let Some(failed) = &failed {
            h2 { a href={ "/failures" (params.link(None, None)) } { "Failed builds" } }
            section.card { (failures::list(&failed.items)) }
        }
    };
    Ok(Shown::Page { title: "Outputs".into(), body })
}

pub(super) fn disputes(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let (page, attributes) = (web.disputes(params)?, web.survey.disputed_evaluations()?);
    let body = html! {
        h1 { "Disputes" }
        p.lead { "Outputs for which trusted builders got different results. One is still accepted if a quorum outvotes the rest." }
        (lagging(&web.survey.lag()))
        section.card {
            @if page.items.is_empty() { p.empty { "No counted votes differ." } }
            @for Dispute { output, origin } in &page.items {
                article.dispute {
                    div.heading { h2 { (link(&output.out)) } (badge(output.status)) }
                    @if let Some(origin) = origin { p { (cause(origin)) } }
                    (how_to_compare(&output.out))
                    p.note {
                        @match origin {
                            Some(origin) if output.tallies.len() == 2 => {
                                (origin.sides[0].join(", ")) " vs " (origin.sides[1].join(", "))
                            }
                            _ => { (split(output)) " operators" }
                        }
                        " · " (when(output.time))
                    }
                }
            }
        }
        (more(params, page.next.as_deref()))
        @if !attributes.is_empty() {
            p.lead { "Flake attributes that trusted builders evaluated differently." }
            section.card {
                @for report in &attributes {
                    article.dispute {
                        div.heading { h2 { (report.attribute) } (badge(report.status)) }
                        @for vote in report.votes.iter().filter(|vote| vote.discount.is_none()) {
                            p { (vote.operator.as_deref().unwrap_or_default()) " got " code { (vote.result) } }
                        }
                        p.note { "of the flake " code { (report.flake) } }
                    }
                }
            }
        }
    };
    Ok(Shown::Page { title: "Disputes".into(), body })
}
