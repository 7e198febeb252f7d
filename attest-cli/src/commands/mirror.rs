//! `mirror add`, `mirror remove` and `mirror list`.

use anyhow::Result;
use attest_node::{Client, Home, store::Tuning};
use clap::Subcommand;

use super::trust::trust_report;
use crate::{args::Json, exit::Exit, print};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Ask this binary cache before peers
    Add {
        /// Its http or https URL
        url: String,
    },
    /// Stop asking it
    Remove {
        /// Its URL
        url: String,
    },
    /// List the mirrors, and the caches that vote and so are mirrors too
    List(Json),
}

pub(crate) fn run(home: &Home, client: &Client, command: Command) -> Result<Exit> {
    let change = match command {
        Command::Add { url } => Tuning::AddMirror(url),
        Command::Remove { url } => Tuning::RemoveMirror(url),
        Command::List(format) => return list(home, client, format.json),
    };
    let before = home.mirrors()?;
    client.tune(&[change])?;
    let after = home.mirrors()?;
    if let Some(url) = after.iter().find(|url| !before.contains(url)) {
        note!("Added the mirror {url}. It has no vote, and all that it sends is checked.");
    } else if let Some(url) = before.iter().find(|url| !after.contains(url)) {
        note!("Removed the mirror {url}.");
    } else {
        note!("That is a mirror already. A login in the URL has been saved for it, if there was one.");
    }
    Ok(Exit::Done)
}

fn list(home: &Home, client: &Client, json: bool) -> Result<Exit> {
    let (mut urls, caches) = (home.mirrors()?, trust_report(home, client)?.caches);
    let voters = Vec::from_iter(caches.into_iter().filter(|cache| cache.votes).map(|cache| cache.url));
    for url in &voters {
        urls.extend((!urls.contains(url)).then(|| url.clone()));
    }
    if json {
        let all = urls.iter().map(|url| serde_json::json!({ "url": url, "votes": voters.contains(url) }));
        print::json(&serde_json::json!({ "mirrors": Vec::from_iter(all) }))?;
    } else if urls.is_empty() {
        note!("There is no mirror. `attest mirror add URL` adds one.");
    } else {
        urls.iter()
            .for_each(|url| say!("{url}{}", if voters.contains(url) { "  (it also votes)" } else { "" }));
    }
    Ok(Exit::Done)
}
