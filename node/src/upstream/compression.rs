//! Undoing each compression that Nix reads, as a narinfo or a `Content-Encoding` names it.

use std::{
    io::{self, BufReader, Cursor, Read, Seek},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail};
use attest_protocol::text;
use liblzma::{
    bufread::XzDecoder,
    stream::{CONCATENATED, Stream},
};

use crate::base::CHUNK;

/// The largest window of a decoder, as a power of two: 128 MiB. `xz -9` needs half of it.
const WINDOW_LOG: u32 = 27;
/// The largest window that the header of lzip can name.
const LZIP_WINDOW_LOG: u32 = 29;
/// What liblzma counts beside the window is under this.
const LZMA_STATE: u64 = 1 << 20;
/// How the formats begin that Nix tells by their first bytes, whatever they are called.
const MAGIC: [(&str, &[u8]); 8] = [
    ("xz", b"\xfd7zXZ\0"),
    ("zstd", b"\x28\xb5\x2f\xfd"),
    ("bzip2", b"BZh"),
    ("gzip", b"\x1f\x8b"),
    ("compress", b"\x1f\x9d"),
    ("lz4", b"\x04\x22\x4d\x18"),
    ("lzip", b"LZIP"),
    ("lzop", b"\x89LZO"),
];

pub(crate) type Bytes<'a> = Box<dyn Read + Send + 'a>;

/// The most that so many bytes take once they are compressed. Only `compress` adds more than a tenth.
pub(crate) fn most_packed(compression: &str, size: u64) -> u64 {
    size.saturating_add(if compression == "compress" { size } else { size / 10 }).saturating_add(4096)
}

/// The caller bounds both `packed` and what it reads of the result.
pub(crate) fn decompress<'a>(compression: &str, mut packed: Bytes<'a>) -> Result<Bytes<'a>> {
    let mut start = Vec::new();
    packed.by_ref().take(6).read_to_end(&mut start)?;
    let shown =
        MAGIC.iter().find(|(_, magic)| start.starts_with(magic) && !matches!(compression, "none" | "br"));
    let format = shown.map_or(compression, |(format, _)| format);
    let packed = BufReader::with_capacity(CHUNK, Cursor::new(start).chain(packed));
    let memory = |window_log: u32| (1 << window_log) + LZMA_STATE;
    let lzma = |packed, stream| Box::new(XzDecoder::new_stream(packed, stream));
    Ok(match format {
        "none" => Box::new(packed),
        "xz" => lzma(packed, Stream::new_stream_decoder(memory(WINDOW_LOG), CONCATENATED)?),
        "lzma" => lzma(packed, Stream::new_lzma_decoder(memory(WINDOW_LOG))?),
        "lzip" => lzma(packed, Stream::new_lzip_decoder(memory(LZIP_WINDOW_LOG), CONCATENATED)?),
        "bzip2" => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
        "gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
        "deflate" => Box::new(flate2::bufread::ZlibDecoder::new(packed)),
        "lz4" => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
        "br" => Box::new(brotli_decompressor::Decompressor::new(packed, 64 << 10)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(packed)?;
            decoder.window_log_max(WINDOW_LOG)?;
            Box::new(decoder)
        }
        // No kept crate reads these. For all but the first, Nix needs the program too.
        "compress" => Box::new(Program::start("gzip", packed)?),
        "lzop" | "lrzip" | "grzip" => Box::new(Program::start(format, packed)?),
        other => bail!("attest cannot unpack `{}`", text::one_line(other)),
    })
}

/// Undoes a `Content-Encoding`, which lists its steps in the order in which they were taken.
pub(crate) fn decode<'a>(encoding: &str, body: Bytes<'a>) -> Result<Bytes<'a>> {
    let encoding = encoding.to_lowercase();
    let steps =
        Vec::from_iter(encoding.rsplit(',').map(str::trim).filter(|step| !matches!(*step, "" | "identity")));
    if steps.len() > 2 {
        bail!("its answer is encoded more than twice");
    }
    steps.into_iter().try_fold(body, |body, step| decompress(step.trim_start_matches("x-"), body))
}

/// A program that unpacks. It ends when this is dropped.
struct Program(Child);

impl Program {
    fn start(name: &str, mut packed: impl Read) -> Result<Self> {
        let mut file = tempfile::tempfile().context("cannot make a temporary file")?;
        io::copy(&mut packed, &mut file).and_then(|_| file.rewind())?;
        let child =
            Command::new(name).arg("-d").stdin(file).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        child
            .map(Self)
            .with_context(|| format!("its compression needs the program `{name}` on the node's PATH"))
    }
}

impl Read for Program {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.stdout.as_mut().map_or(Ok(0), |unpacked| unpacked.read(buffer))
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}
