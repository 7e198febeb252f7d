//! This node's own requests.

use maud::html;

use super::{
    Shown,
    parts::{badge, count, more, when},
    terms::prose,
};
use crate::serve::web::{Refusal, Web, params::Params};

pub(super) fn page(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let page = web.requests(params)?;
    let body = html! {
        h1 { "Requests" }
        p.lead { "The builds that this node has asked for, until each has its verdict." }
        section.card {
            @if page.items.is_empty() { p.empty { "No request is open. " code { "attest submit" } " makes one." } }
            @for request in &page.items {
                article.dispute {
                    div.heading { h2 { (request.targets.join(", ")) } (badge(request.state)) }
                    @for builder in &request.builders {
                        p { b { (builder.name) } " " (builder.attested) "/" (request.total) " " (builder.doing) }
                        @if let Some(reason) = &builder.reason { p.note { (prose(reason)) } }
                    }
                    @if !request.absent.is_empty() { p { "No answer from " (request.absent.join(", ")) "." } }
                    p.note {
                        (count(request.total as u64, "derivation", "derivations")) " · made " (when(request.made))
                        " · to end it, run " code { "attest requests cancel " (format!("{:.12}", request.id)) }
                    }
                }
            }
        }
        (more(params, page.next.as_deref()))
    };
    Ok(Shown::Page { title: "Requests".into(), body })
}
