//! `publish`.

use anyhow::Result;
use attest_node::{Client, Edit, Home};

use crate::{
    args::Json,
    exit::Exit,
    print::{self, count},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder, or s3://BUCKET/PREFIX with credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(value_name = "FOLDER|s3://…", required_unless_present = "unwatch")]
    place: Option<String>,
    /// Also publish the outputs, as a binary cache in the same place
    #[arg(long)]
    nars: bool,
    /// Have the node keep it up to date, with its own rights and credentials
    #[arg(long)]
    watch: bool,
    /// Have the node stop that
    #[arg(long, conflicts_with_all = ["nars", "watch"])]
    unwatch: bool,
    #[command(flatten)]
    format: Json,
}

pub(crate) fn run(home: &Home, client: &Client, args: Args) -> Result<Exit> {
    let Some(place) = args.place.filter(|_| !args.unwatch) else {
        print::changed(home.change(&[Edit::Publish(None)])?, "The node does not publish its log.");
        return client.reload().map(|_| Exit::Done);
    };
    let done = client.publish(&place, args.nars)?;
    if args.format.json {
        print::json(&done)?;
    } else {
        say!("Published {}, {} of them new.", count(done.entries, "entry"), done.new_entries);
        if let Some(key) = &done.cache_key {
            say!("Added {} to the binary cache, which is signed with {key}", count(done.nars, "path"));
        }
    }
    if done.missing_nars > 0 {
        print::warn(&format!(
            "{} could not be added, having left this machine",
            count(done.missing_nars, "output")
        ));
    }
    if args.watch {
        let (before, is_bucket) = (home.published_at()?, place.starts_with("s3:"));
        home.edit(&[Edit::Publish(Some((place, args.nars)))])?;
        client.reload()?;
        if let Some(before) =
            before.filter(|before| home.published_at().is_ok_and(|now| now.as_ref() != Some(before)))
        {
            print::warn(&format!("a node publishes in one place, so it no longer updates {before}"));
        }
        let needs = if is_bucket {
            "needs the credentials in its own environment"
        } else {
            "must be able to write there"
        };
        note!("The node keeps it up to date from now on. It {needs}, and `attest status` says if it fails.");
    }
    if done.entries == done.new_entries {
        note!("Serve it at a URL. Others then run `attest peer add URL`, or join `attest invite --url URL`.");
    }
    Ok(Exit::Done)
}
