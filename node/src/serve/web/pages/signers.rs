//! The followed keys, and how often each pair agrees.

use maud::{Markup, html};

use super::{
    Shown,
    parts::{badge, lagging, more, number, percent, term, when},
};
use crate::serve::web::{Refusal, Web, params::Params, views::Signer};

pub(super) fn page(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let page = web.signers(params)?;
    let body = html! {
        h1 { "Signers" }
        p.lead { "The keys whose logs this node follows." }
        (lagging(&web.survey.lag()))
        section.card {
            @if page.items.is_empty() { p.empty { "None yet. " code { "attest trust add KEY" } " gives a key a vote." } }
            @else { (table(&page.items)) }
        }
        @if page.items.iter().any(|signer| !signer.agreement.is_empty()) {
            section.card {
                h2 { "How often they agree" }
                p.note { "Of the outputs that both built, the share with the same result. Keys without a vote are compared too." }
                (matrix(&page.items))
            }
        }
        (more(params, page.next.as_deref()))
    };
    Ok(Shown::Page { title: "Signers".into(), body })
}

fn table(signers: &[Signer]) -> Markup {
    html! {
        table {
            thead { tr {
                th { "Key" } th.wide { (term("Operator")) } th { "Standing" } th.number { "Votes" }
                th.number.wide { (term("Entries")) } th.number.wide { "Last active" }
                th.number { (term("Log as of")) }
            } }
            tbody {
                @for signer in signers {
                    tr {
                        td.fill { b { (signer.key.name()) } p.note.wide { code { (signer.key) } } }
                        td.wide { (signer.operator.as_deref().unwrap_or("–")) }
                        td { (badge(signer.standing.name())) @if signer.set_aside.is_some() { " " span.badge.pending { (term("set aside")) } } }
                        td.number { (number(signer.votes)) }
                        td.number.wide { (number(signer.entries)) }
                        td.number.wide { (when(signer.time)) }
                    td.number { (when(signer.signed_time)) }
                    }
                }
            }
        }
    }
}

fn matrix(signers: &[Signer]) -> Markup {
    let rows: Vec<_> = signers.iter().filter(|signer| !signer.agreement.is_empty()).collect();
    let mut columns: Vec<_> = rows.iter().flat_map(|signer| &signer.agreement).map(|it| &it.key).collect();
    columns.sort_by_key(|key| (key.name(), key.id()));
    columns.dedup();
    html! {
        div.scroll tabindex="0" role="region" aria-label="Agreement between signers" {
            table.matrix {
                thead { tr { td {} @for key in &columns { th scope="col" { (key.name()) } } } }
                tbody {
                    @for signer in rows {
                        tr {
                            th scope="row" { (signer.key.name()) }
                            @for key in &columns {
                                @match signer.agreement.iter().find(|it| it.key == **key) {
                                    Some(it) => td class=(grade(it.same, it.different)) {
                                        b { (percent(it.same, it.same + it.different)) }
                                        small { (number(it.same)) " of " (number(it.same + it.different)) }
                                    },
                                    None => td { "–" },
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// Some packages never reproduce, so honest builders fall a little short of 100%.
fn grade(same: u64, different: u64) -> &'static str {
    match same * 100 / (same + different).max(1) {
        90.. => "good",
        70.. => "fair",
        _ => "bad",
    }
}
