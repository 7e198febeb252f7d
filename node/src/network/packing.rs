//! Compressing one message with zstd, alone or against the messages before it on its stream.

use std::io;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

/// A page is compressed anew for each peer, and what repeats in it is found at the fastest usual level.
const PAGE_LEVEL: i32 = 1;
/// A feed's messages are small and what they repeat lies far back, which the fastest level misses.
const FEED_LEVEL: i32 = 3;
/// Bytes of history on a stream that has carried only tips, and on one that has carried a page. The second holds
/// about 70 attestations, and with them most of the inputs that the next one names.
const HISTORY: (usize, usize) = (16 << 10, 128 << 10);

/// Compresses a message that holds a page.
pub(crate) fn pack_page(message: &[u8]) -> io::Result<Vec<u8>> {
    pack(message, &[], PAGE_LEVEL)
}

/// Undoes that, unless the message is over `limit` bytes.
pub(crate) fn unpack_page(packed: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    unpack(packed, &[], limit)
}

/// The end of what a stream has carried. Both ends keep the same bytes, and no state of zstd's, which would
/// take a megabyte for each peer.
#[derive(Default)]
pub(super) struct History {
    bytes: Vec<u8>,
    has_pages: bool,
}

impl History {
    pub(super) fn pack(&self, message: &[u8]) -> io::Result<Vec<u8>> {
        pack(message, &self.bytes, FEED_LEVEL)
    }

    pub(super) fn unpack(&self, packed: &[u8], limit: usize) -> io::Result<Vec<u8>> {
        unpack(packed, &self.bytes, limit)
    }

    pub(super) fn add(&mut self, message: &[u8], is_page: bool) {
        self.has_pages |= is_page;
        let room = if self.has_pages { HISTORY.1 } else { HISTORY.0 };
        let message = &message[message.len().saturating_sub(room)..];
        self.bytes.drain(..(self.bytes.len() + message.len()).saturating_sub(room));
        self.bytes.reserve_exact(message.len());
        self.bytes.extend(message);
    }
}

fn pack(message: &[u8], history: &[u8], level: i32) -> io::Result<Vec<u8>> {
    let mut context = CCtx::try_create().ok_or(io::ErrorKind::OutOfMemory)?;
    let mut packed = Vec::with_capacity(zstd_safe::compress_bound(message.len()));
    context.set_parameter(CParameter::CompressionLevel(level)).map_err(invalid)?;
    context.ref_prefix(history).map_err(invalid)?;
    context.compress2(&mut packed, message).map_err(invalid)?;
    Ok(packed)
}

/// The frame states its size, and zstd writes straight into that much room. So it needs no window, and a
/// frame that lies fails at the end of the room.
fn unpack(packed: &[u8], history: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let size = zstd_safe::get_frame_content_size(packed).ok().flatten().filter(|size| *size <= limit as u64);
    let size = size.ok_or_else(|| {
        let problem = format!("a compressed message does not state a size within the limit of {limit} bytes");
        io::Error::new(io::ErrorKind::InvalidData, problem)
    })?;
    let mut context = DCtx::try_create().ok_or(io::ErrorKind::OutOfMemory)?;
    let mut message = Vec::with_capacity(size as usize);
    context.ref_prefix(history).map_err(invalid)?;
    context.decompress(&mut message, packed).map_err(invalid)?;
    Ok(message)
}

fn invalid(code: zstd_safe::ErrorCode) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("zstd: {}", zstd_safe::get_error_name(code)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_unpacks_only_within_its_limit_and_its_stated_size() {
        let packed = pack_page(&[7; 1000]).unwrap();
        assert_eq!(unpack_page(&packed, 1000).unwrap(), [7; 1000]);
        assert!(unpack_page(&packed, 999).is_err());
        assert!(unpack_page(&packed.repeat(2), 1 << 20).is_err());
        assert!((0..packed.len()).all(|end| unpack_page(&packed[..end], 1000).is_err()));
        let mut compressor = zstd::bulk::Compressor::new(1).unwrap();
        compressor.set_parameter(CParameter::ContentSizeFlag(false)).unwrap();
        let without_size = compressor.compress(&[7; 1000]).unwrap();
        assert!(unpack_page(&without_size, 1 << 20).is_err());
    }

    #[test]
    fn what_a_stream_has_carried_costs_little_again_and_its_history_is_bounded() {
        let (mut ours, mut theirs, mut message) = (History::default(), History::default(), [0; 3000]);
        for round in 0..100_u8 {
            blake3::Hasher::new().update(&[round / 2]).finalize_xof().fill(&mut message);
            let packed = ours.pack(&message).unwrap();
            assert_eq!(packed.len() < 100, round % 2 == 1);
            assert_eq!(theirs.unpack(&packed, 3000).unwrap(), message);
            [&mut ours, &mut theirs].into_iter().for_each(|it| it.add(&message, round == 20));
            assert!(ours.bytes.len() <= if round < 20 { HISTORY.0 } else { HISTORY.1 });
        }
    }
}
