//! Failed builds, by name.

use maud::{Markup, html};

use super::{
    Shown,
    parts::{failure, lagging, link, more},
};
use crate::serve::web::{Refusal, Web, params::Params, views::Failed};

pub(super) fn page(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let (page, words) = (web.failed(params)?, params.q.trim());
    let body = html! {
        h1 { "Failed builds" @if !words.is_empty() { " matching “" (words) "”" } }
        p.lead { "Derivations that a followed signer could not build. The search above finds them by name too." }
        (lagging(&web.survey.lag()))
        section.card {
            @if page.items.is_empty() { p.empty { "No such failure has been signed." } }
            (list(&page.items))
        }
        (more(params, page.next.as_deref()))
    };
    Ok(Shown::Page { title: "Failed builds".into(), body })
}

pub(super) fn list(all: &[Failed]) -> Markup {
    html! {
        @for failed in all {
            article.dispute {
                div.heading { h2 { (link(&failed.drv)) } @if failed.built { span.note { "another build of it succeeded" } } }
                @for it in &failed.failures { (failure(it)) }
            }
        }
    }
}
