//! The reports as files that need no node. Links are relative, so the site works in any folder.

use anyhow::Result;
use maud::{DOCTYPE, Markup, html};

use super::{
    ICON, STYLE, head,
    reports::{self, Links},
};
use crate::builder::watch::Watches;

/// Files, each after its name: those of one report, or else those that all share. Blocks.
pub(crate) fn site(
    node: &str,
    watches: &Watches,
    report: Option<(String, u64)>,
) -> Result<Vec<(String, String)>> {
    let Some((id, number)) = report else {
        let mut flakes = watches.list()?;
        // What is wrong on the builder is for its operator.
        flakes.iter_mut().for_each(|flake| flake.problem = None);
        let files = [
            ("style.css", STYLE.to_owned()),
            ("icon.svg", ICON.to_owned()),
            ("index.json", serde_json::json!({ "flakes": flakes }).to_string()),
            ("index.html", frame(node, reports::index(&flakes, Links::Site))),
        ];
        return Ok(files.map(|(name, text)| (name.to_owned(), text)).into());
    };
    let Some(report) = watches.reports.get(&id, number)? else { return Ok(Vec::new()) };
    Ok(vec![
        (Links::Site.json(&report.summary), serde_json::to_string(&report)?),
        (Links::Site.page(&report.summary), frame(node, reports::revision(&report, Links::Site))),
    ])
}

fn frame(node: &str, (title, body): (String, Markup)) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            (head(node, &title, ""))
            body {
                header { div.bar { p.brand { img src="icon.svg" alt="" width="22" height="22"; b { "attest" } span { (node) } } } }
                main #main { (body) }
                footer { "These are the results of one builder, held against the caches and the builders that it counts." }
            }
        }
    };
    page.into_string()
}
