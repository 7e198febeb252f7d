//! The files that hold a log's entries: `"attest pages" ‖ 00 ‖ 01`, and then in one zstd stream each page
//! after its length.

use std::{
    io::{Read, Write},
    ops::Range,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    KeyId, decode, encode,
    limits::MESSAGE_BYTES,
    log::{Head, Page, VerifiedPage, published},
};

use crate::{
    base::limits::ZSTD_WINDOW_LOG,
    bucket::{Bucket, Caching},
};

const MAGIC: &[u8] = b"attest pages\0\x01";
/// A file is written once and read by every follower, so it is worth more than zstd's usual 3.
const LEVEL: i32 = 9;
/// Bytes in one file. The largest file of nixpkgs' entries has a few MB.
pub(crate) const BYTES: u64 = 1 << 30;

/// A file is whole, and holds what its signer did not sign for that place.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Forged(pub String);

pub(crate) fn name(signer: KeyId, file: &Range<u64>) -> String {
    format!("log/{}/{}/{}-{}", hex::encode(signer.0), file.start >> 12, file.start, file.end)
}

/// Gives `take` each page of a file as soon as it is checked, so a file need not fit in memory.
pub(crate) fn read(
    mut bytes: impl Read,
    signer: KeyId,
    file: &Range<u64>,
    mut take: impl FnMut(VerifiedPage) -> Result<()>,
) -> Result<()> {
    let mut magic = [0; MAGIC.len()];
    bytes.read_exact(&mut magic)?;
    ensure!(magic == MAGIC, Forged("it is no file of pages".into()));
    let (mut frames, mut next) = (zstd::Decoder::new(bytes)?, file.start);
    frames.window_log_max(ZSTD_WINDOW_LOG)?;
    while next < file.end {
        let mut length = [0; 4];
        frames.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        ensure!(length <= MESSAGE_BYTES, Forged("a page is over the limit".into()));
        let mut page = vec![0; length];
        frames.read_exact(&mut page)?;
        let page = decode(&page).and_then(Page::verify).map_err(|error| Forged(error.to_string()))?;
        let range = page.range();
        if page.checkpoint().signer() != signer
            || range.start != next
            || range.is_empty()
            || range.end > file.end
        {
            bail!(Forged("it has another page than its name says".into()));
        }
        next = range.end;
        take(page)?;
    }
    Ok(())
}

/// The pages of a file in a writer's own bucket.
pub(super) fn fetch(bucket: &Bucket, signer: KeyId, file: &Range<u64>) -> Result<Vec<VerifiedPage>> {
    let (name, mut pages) = (name(signer, file), Vec::new());
    let stored = bucket.get(&name, BYTES)?.context("it is missing");
    let keep = |page| {
        pages.push(page);
        Ok(())
    };
    stored
        .and_then(|stored| read(&stored.bytes[..], signer, file, keep))
        .with_context(|| damaged(bucket, &name))?;
    Ok(pages)
}

/// Writes the files that lead from `start` to `head`. Returns the bytes in those that were new.
pub(super) fn write(
    bucket: &Bucket,
    head: &Head,
    start: u64,
    pages_of: impl Fn(Range<u64>) -> Result<Vec<Page>>,
) -> Result<u64> {
    let (signer, mut written) = (head.checkpoint().signer(), 0);
    for file in published::files(start, head.size()) {
        let (name, pages) = (name(signer, &file), pages_of(file.clone())?);
        let bytes = pack(&pages)?;
        if bucket.create(&name, &bytes, Caching::ForEver)? {
            written += bytes.len() as u64;
            continue;
        }
        // Another writer was first, or an earlier run was stopped.
        let (there, ours) = (fetch(bucket, signer, &file)?, pages.into_iter().map(Page::verify));
        let ours = ours.collect::<Result<Vec<_>, _>>()?;
        let [there, ours] = [&there, &ours].map(|pages| pages.iter().flat_map(VerifiedPage::entries));
        ensure!(
            there.eq(ours),
            "{name} in {} holds other entries of this key, so it has signed two histories",
            bucket.place()
        );
    }
    Ok(written)
}

pub(super) fn pack(pages: &[Page]) -> Result<Vec<u8>> {
    let mut frames = zstd::Encoder::new(MAGIC.to_vec(), LEVEL)?;
    frames.window_log(ZSTD_WINDOW_LOG)?;
    let pages = Vec::from_iter(pages.iter().map(encode));
    // With the size known, zstd takes no more memory than a small file needs.
    frames.set_pledged_src_size(Some(pages.iter().map(|page| 4 + page.len() as u64).sum()))?;
    for page in pages {
        frames.write_all(&u32::try_from(page.len())?.to_be_bytes())?;
        frames.write_all(&page)?;
    }
    Ok(frames.finish()?)
}

fn damaged(bucket: &Bucket, name: &str) -> String {
    format!("{name} in {} cannot be used; remove it and `head`, and run this again", bucket.place())
}
