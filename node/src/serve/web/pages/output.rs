//! One output: its verdict, its results side by side, and its dependencies.

use attest_protocol::{
    nix::StorePath,
    trust::{Confirmation, Status},
};
use bytesize::ByteSize;
use maud::{Markup, html};

use super::{
    Shown,
    parts::{address, badge, cause, count, failures, how_to_compare, link, more, term, when},
};
use crate::{
    serve::web::{
        Refusal, Web,
        params::{Params, escape},
        views::{Dependency, Outcome, Output, Role},
    },
    verdicts::{Obstacle, SignatureReport},
};

pub(super) fn page(web: &Web, out: &StorePath, params: &Params) -> Result<Shown, Refusal> {
    let (output, dependencies) = (web.output(out)?, web.dependencies(out, params)?);
    let body = html! {
        div.title {
            h1 { (out.name()) } (badge(output.status))
            @if output.confirmation == Some(Confirmation::Contradicted) { (badge(Confirmation::Contradicted)) }
        }
        @if let (Some(words), Some(operator)) = (&output.description, &output.described_by) {
            p.lead { bdi #description { (words) } " " small { "according to " (operator) } }
        }
        section.card {
            p.verdict { (verdict(&output)) }
            @if let Some(found) = output.confirmation { p #confirmation { (confirmation(&output, found)) } }
            @if let Some(origin) = &output.origin { p #cause { (cause(origin)) } }
            @if output.origin.is_some() || output.results.iter().any(|it| it.operators > 0) && output.signatures.iter().any(|it| output.results.iter().all(|built| built.nar_hash != it.nar_hash)) {
                (how_to_compare(out))
            }
            @if output.status == Status::Unknown && output.failures.is_empty() {
                p.note { "Its build may have failed: " a href={ "/failures?q=" (escape(out.name())) } { "see the failures of this name" } "." }
            }
            dl {
                dt { "Path" } dd { code { (out) } }
                @if let Some(cas) = &output.cas { dt { (term("Content address")) } dd { code { (cas) } } }
                @if let (Some(drv), Some(name)) = (&output.drv, &output.output) {
                    dt { (term("Derivation")) } dd { code { (drv) "^" (name) } }
                }
                dt { (term("Rule")) } dd { (output.rule) }
                @if !output.silent.is_empty() { dt { "No vote from" } dd { (output.silent.join(", ")) } }
            }
        }
        @if !output.results.is_empty() || !output.signatures.is_empty() {
            h2 { "Votes" }
            div.results {
                @for (index, it) in output.results.iter().enumerate() { (result(&output, index, it)) }
                @for it in &output.signatures { (signature(&output, it)) }
            }
        }
        (failures("Failed builds", &output.failures))
        @for (role, heading) in [(Role::Runtime, "Needs at run time"), (Role::Build, "Needed only to build")] {
            @let listed: Vec<_> = dependencies.items.iter().filter(|it| it.role == role).collect();
            @if !listed.is_empty() {
                h2 { (heading) }
                ul.dependencies { @for it in listed { (dependency(it)) } }
            }
        }
        (more(params, dependencies.next.as_deref()))
    };
    Ok(Shown::Page { title: out.name().to_owned(), body })
}

fn verdict(output: &Output) -> Markup {
    html! {
        @match (&output.refused_deeply, output.status) {
            (Some(weak), _) => { "A quorum agrees, but " (link(&weak.path)) " " (weak.reason) "." }
            _ if output.obstacle == Some(Obstacle::NobodyTrusted) => "This node trusts nobody, so no vote counts here.",
            _ if output.obstacle == Some(Obstacle::SetAside) => "Votes on it are in a log that is set aside, and count once the rest of that log has come.",
            _ if output.obstacle == Some(Obstacle::RivalQuorum) => "More than one result has a quorum, so none is accepted.",
            _ if output.obstacle == Some(Obstacle::Opposed) => "One result has a quorum, but too many operators got another.",
            (_, Status::Pending) if output.obstacle == Some(Obstacle::TooFewOperators) => "The votes agree, and this node trusts too few builders for a quorum.",
            (_, Status::Accepted) if !output.signatures.is_empty() => "A quorum agrees on its bytes.",
            (_, Status::Disputed) if !output.signatures.is_empty() => "The votes differ, and no result is accepted.",
            (_, Status::Accepted) => "A quorum built this and got the same result.",
            (_, Status::Disputed) => "Builders got different results, and none is accepted.",
            (_, Status::Pending) => {
                "The votes agree so far. It needs " (count(output.missing, "more operator", "more operators")) "."
            }
            (_, Status::Unknown) => "No vote that counts here.",
        }
    }
}

fn confirmation(output: &Output, found: Confirmation) -> Markup {
    html! {
        @match found {
            Confirmation::Unconfirmed => "No trusted builder has rebuilt what the cache signed.",
            Confirmation::Reproduced => "A build gave the bytes that the cache signed.",
            Confirmation::Differing => "The one build did not give the bytes that the cache signed.",
            Confirmation::Contradicted => "It is contradicted: two builds agree with each other and not with the cache.",
            _ => "It is unreproducible: no build gave the cache's bytes, and no two agree.",
        }
        @if !output.served { " It is withheld from Nix." }
        @else if output.status != Status::Accepted { " It is served on the cache's signature." }
    }
}

/// The style of a card of votes.
fn state(output: &Output, counts: bool, leading: bool) -> String {
    match (counts, leading) {
        (false, _) => "uncounted".to_owned(),
        (true, true) => output.status.to_string(),
        (true, false) => "differing".to_owned(),
    }
}

fn signature(output: &Output, signature: &SignatureReport) -> Markup {
    html! {
        section class={ "card result " (state(output, signature.discount.is_none(), signature.leading)) } {
            div.heading { h3 { "Signed by a cache" } span.note { "not a build" } }
            dl { dt { (term("NAR hash")) } dd { code { (signature.nar_hash) } } }
            ul.votes {
                li {
                    b { (signature.operator) }
                    @if let Some(why) = &signature.discount { " " span.badge { (why) } }
                    p.note { (signature.signer.split(':').next().unwrap_or_default()) }
                }
            }
        }
    }
}

fn result(output: &Output, index: usize, result: &Outcome) -> Markup {
    let state = state(output, result.operators > 0, result.leading);
    html! {
        section class={ "card result " (state) } {
            div.heading {
                h3 { "Result " (index + 1) }
                span.note { (count(result.operators as u64, "operator counts", "operators count")) }
            }
            dl {
                dt { (term("Content address")) } dd { code { (result.cas.digest()) } }
                dt { (term("NAR hash")) } dd { code { (result.nar_hash) } }
                dt { "Size" } dd { (ByteSize(result.nar_size)) }
            }
            ul.votes {
                @for vote in &result.votes {
                    li {
                        b { (vote.operator.as_ref().unwrap_or(&vote.signer)) }
                        @if let Some(why) = &vote.discount { " " span.badge { (why) } }
                        p.note {
                            @if vote.operator.as_ref().is_some_and(|name| *name != vote.signer) { (vote.signer) " · " }
                            (when(vote.time)) " · " bdi { (vote.nix) } " · " bdi { (vote.system) } " · entry " (vote.position)
                        }
                    }
                }
            }
        }
    }
}

fn dependency(dependency: &Dependency) -> Markup {
    let state = dependency.status.map_or("source".into(), |status| status.to_string());
    html! {
        li class=(state) {
            @match dependency.status {
                Some(_) => a.name href=(address(&dependency.path)) title=(dependency.path) { (dependency.path.name()) },
                None => span title=(dependency.path) { (dependency.path.name()) },
            }
            @if dependency.differs { small { "differs between builders" } }
            (badge(state))
        }
    }
}
