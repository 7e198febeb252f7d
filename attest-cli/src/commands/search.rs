//! `search`.

use anyhow::Result;
use attest_node::Client;
use console::style;

use crate::{args::Json, exit::Exit, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The flake, or FLAKE#SET for a nested set. Pinned by revision or hash, it is searched without its source
    flake: String,
    /// What every hit must contain, in any case
    #[arg(value_name = "WORD", required = true)]
    words: Vec<String>,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(client: &Client, Args { flake, words, format }: Args) -> Result<Exit> {
    let hits = client.search(&flake, &words)?;
    if format.json {
        return print::json(&serde_json::json!({ "results": hits })).map(|()| Exit::Done);
    }
    if hits.is_empty() {
        let words = attest_protocol::text::one_line(&words.join(" and "));
        note!("No package has {words}. To search a nested set, name it as in FLAKE#SET.");
    }
    for hit in &hits {
        say!("{:8}  {}  ({})", print::status(hit.status), style(&hit.attribute).bold(), hit.name);
        hit.description.iter().for_each(|description| say!("          {description}"));
    }
    Ok(Exit::Done)
}
