//! HTTP binary caches as sources of bytes. Nothing that a mirror says is believed, its signatures
//! included: the accepted hash alone decides.

use std::io::{BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{nix::PathInfo, text};

use super::nar;
use crate::{
    home::CacheUrl,
    upstream::{Unreachable, Upstream},
};

/// The largest window of a decoder, as a power of two: 128 MiB. `xz -9` needs half of it.
const WINDOW_LOG: u32 = 27;

/// What asking a mirror came to, if not to wrong bytes.
pub(super) enum Asked {
    Written,
    Absent,
    Unreachable(Unreachable),
}

/// Writes the NAR of `info` to `sink`. An error means that what was written is wrong. Blocks.
pub(super) fn fetch(mirror: &CacheUrl, info: &PathInfo, sink: &mut dyn Write) -> Result<Asked> {
    let narinfo = match Upstream(mirror).narinfo(info.path.digest()) {
        Ok(Some(narinfo)) => narinfo,
        Ok(None) => return Ok(Asked::Absent),
        Err(error) => return error.downcast().map(Asked::Unreachable),
    };
    let offered = narinfo.info()?;
    ensure!(
        (&offered.path, offered.nar_hash, offered.nar_size) == (&info.path, info.nar_hash, info.nar_size),
        "it offers other contents than the accepted ones"
    );
    ensure!(!narinfo.url().contains("://") && !narinfo.url().contains(".."), "its narinfo points outside it");
    // No compressor adds a tenth.
    let limit = info.nar_size.saturating_add(info.nar_size / 10 + 4096);
    let packed = Upstream(mirror).get(narinfo.url().trim_start_matches('/'), limit)?;
    unpack(narinfo.compression(), packed.context("it lacks the NAR that it lists")?, info, sink)?;
    Ok(Asked::Written)
}

/// Fails unless it comes to the NAR of `info`.
pub(crate) fn unpack(
    compression: &str,
    packed: impl Read,
    info: &PathInfo,
    sink: &mut dyn Write,
) -> Result<()> {
    let packed = BufReader::with_capacity(crate::base::pipe::CHUNK, packed);
    let mut unpacked: Box<dyn Read> = match compression {
        "none" => Box::new(packed),
        "xz" => Box::new(lzma_rust2::XzReader::new_mem_limit(packed, true, 1 << (WINDOW_LOG - 10))),
        "bzip2" => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(packed)?;
            decoder.window_log_max(WINDOW_LOG)?;
            Box::new(decoder)
        }
        other => bail!("attest cannot unpack `{}`", text::one_line(other)),
    };
    Ok(nar::checked(info, sink, |sink| nar::copy(&mut unpacked, sink))?)
}
