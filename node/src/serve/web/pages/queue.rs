//! The builder's work.

use maud::html;

use super::{
    Shown,
    parts::{badge, count, more, term},
};
use crate::serve::web::{Refusal, Web, params::Params};

pub(super) fn page(web: &Web, params: &Params) -> Result<Shown, Refusal> {
    let queue = web.queue(params)?;
    let building = queue.building.iter().map(|drv| (drv, "building", None));
    let waiting = queue.jobs.items.iter().filter(|job| !queue.building.contains(&job.drv));
    let jobs: Vec<_> =
        building.chain(waiting.map(|job| (&job.drv, job.stage, job.reason.as_ref()))).collect();
    let body = html! {
        h1 { "Queue" }
        p.lead {
            @if queue.builder { (queue.building.len()) " building, " (count(queue.waiting as u64, "waits", "wait")) ". " }
            @if queue.backlog > 0 { (queue.backlog) " in the backlog for idle time. " }
            "What this node has asked others for is under " a href="/requests" { "Requests" } "."
        }
        section.card {
            @if !queue.builder {
                p.empty { "This node is not a builder. " code { "builder.enabled" } " in config.toml makes it one." }
            } @else if jobs.is_empty() { p.empty { "Nothing to build." } }
            @else {
                table {
                    thead { tr { th { (term("Derivation")) } th { "Stage" } } }
                    tbody {
                        @for (drv, stage, reason) in jobs {
                            tr {
                                td.fill {
                                    b { (drv.name()) } " " code.hash title=(drv) { (format!("{:.8}", drv.digest())) }
                                    @if let Some(reason) = reason { p.note { (reason) } }
                                }
                                td { (badge(stage)) }
                            }
                        }
                    }
                }
            }
        }
        (more(params, queue.jobs.next.as_deref()))
    };
    Ok(Shown::Page { title: "Queue".into(), body })
}
