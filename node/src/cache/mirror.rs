//! HTTP binary caches as sources of bytes. Nothing that a mirror says is believed, its signatures
//! included: the accepted hash alone decides.

use std::{
    fmt,
    io::{self, BufReader, Read, Write},
    sync::LazyLock,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    nix::{NarInfo, PathInfo},
    text,
};
use serde::Deserialize;
use ureq::tls::{RootCerts, TlsConfig};

use super::nar;
use crate::limits::{PATIENCE, allowance};

/// A narinfo with 3,691 references has 200 kB.
const NARINFO_BYTES: u64 = 2 << 20;
/// The largest window of a decoder, as a power of two: 128 MiB. `xz -9` needs half of it.
const WINDOW_LOG: u32 = 27;
/// A mirror that is down must not stall an install for long.
const CONNECT_WITHIN: Duration = Duration::from_secs(5);

static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
    let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
    let config = ureq::Agent::config_builder().tls_config(tls).http_status_as_error(false).max_redirects(3);
    config
        .timeout_connect(Some(CONNECT_WITHIN))
        .timeout_recv_response(Some(PATIENCE))
        .timeout_per_read(Some(PATIENCE))
        .user_agent("attest")
        .build()
        .into()
});

/// The URL of a binary cache, without a final slash.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Mirror(String);

/// What asking a mirror came to, if not to wrong bytes.
pub(super) enum Asked {
    Written,
    Absent,
    Unreachable(ureq::Error),
}

impl Mirror {
    /// Writes the NAR of `info` to `sink`. An error means that what was written is wrong. Blocks.
    pub(super) fn fetch(&self, info: &PathInfo, sink: &mut dyn Write) -> Result<Asked> {
        let narinfo = match self.get(&format!("{}.narinfo", info.path.digest()), NARINFO_BYTES) {
            Ok(Some(mut body)) => {
                let mut bytes = Vec::new();
                body.read_to_end(&mut bytes).context("its narinfo broke off")?;
                NarInfo::parse(&bytes).context("its narinfo is not valid")?
            }
            Ok(None) => return Ok(Asked::Absent),
            Err(error) => return Ok(Asked::Unreachable(error)),
        };
        let offered = narinfo.info()?;
        ensure!(
            (&offered.path, offered.nar_hash, offered.nar_size) == (&info.path, info.nar_hash, info.nar_size),
            "it offers other contents than the accepted ones"
        );
        ensure!(
            !narinfo.url().contains("://") && !narinfo.url().contains(".."),
            "its narinfo points outside it"
        );
        // No compressor adds a tenth.
        let packed = self.get(
            narinfo.url().trim_start_matches('/'),
            info.nar_size.saturating_add(info.nar_size / 10 + 4096),
        )?;
        unpack(narinfo.compression(), packed.context("it lacks the NAR that it lists")?, info, sink)?;
        Ok(Asked::Written)
    }

    /// At most `limit` bytes of a file, or `None` if there is no such file.
    fn get(
        &self,
        file: &str,
        limit: u64,
    ) -> Result<Option<io::Take<ureq::BodyReader<'static>>>, ureq::Error> {
        let request = AGENT
            .get(format!("{}/{file}", self.0))
            .config()
            .timeout_recv_body(Some(allowance(limit)))
            .build();
        let response = request.call()?;
        match response.status().as_u16() {
            200 => Ok(Some(response.into_body().into_reader().take(limit))),
            // S3 says 403 for a file that it does not have.
            403 | 404 | 410 => Ok(None),
            status => Err(ureq::Error::StatusCode(status)),
        }
    }
}

/// Fails unless it comes to the NAR of `info`.
pub(super) fn unpack(
    compression: &str,
    packed: impl Read,
    info: &PathInfo,
    sink: &mut dyn Write,
) -> Result<()> {
    let packed = BufReader::with_capacity(crate::pipe::CHUNK, packed);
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

impl TryFrom<String> for Mirror {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        // Nix users paste these with `?priority=…`, which means nothing here.
        let url = text.trim().split('?').next().unwrap_or_default().trim_end_matches('/');
        let valid = url.parse::<ureq::http::Uri>().is_ok_and(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        });
        ensure!(valid, "`{}` is not a mirror's URL, like https://cache.example.org", text::one_line(&text));
        Ok(Self(url.to_owned()))
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
