//! What builds print while they run, for requesters who watch. The whole log goes to the archive afterwards.

use std::{collections::VecDeque, num::NonZeroUsize};

use attest_protocol::{
    limits::{LOG_LINES, SHORT_REPLY_BYTES},
    log::Hash,
    text,
};
use lru::LruCache;
use parking_lot::Mutex;

/// Requests whose lines are kept. The one that has been silent and unread for longest goes.
const REQUESTS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(15);
/// Bytes kept for each. The oldest lines go.
const BYTES: usize = 1 << 20;
/// A longer line is cut.
const LINE_CHARACTERS: usize = 1000;
/// What a line costs besides its text, in memory and in a reply.
const OVERHEAD: usize = 32;

pub(super) struct Transcripts(Mutex<LruCache<Hash, Transcript>>);

#[derive(Default)]
struct Transcript {
    /// The number of the first line that is kept.
    start: u64,
    lines: VecDeque<String>,
    bytes: usize,
}

impl Transcripts {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::new(REQUESTS)))
    }

    /// Adds a line of the build of the package `name`.
    pub(super) fn push(&self, request: Hash, name: &str, line: &str) {
        let line = String::from_iter(text::printable(line).chars().take(LINE_CHARACTERS));
        let (line, mut all) = (format!("{name}> {line}"), self.0.lock());
        let transcript = all.get_or_insert_mut(request, Transcript::default);
        transcript.bytes += line.len() + OVERHEAD;
        transcript.lines.push_back(line);
        while transcript.bytes > BYTES
            && let Some(oldest) = transcript.lines.pop_front()
        {
            transcript.bytes -= oldest.len() + OVERHEAD;
            transcript.start += 1;
        }
    }

    /// As many lines as fit a reply, from `start` or else from the first that is kept, with the number of that.
    pub(super) fn read(&self, request: Hash, start: u64) -> (u64, Vec<String>) {
        let mut all = self.0.lock();
        let Some(transcript) = all.get(&request) else { return (start, Vec::new()) };
        let end = transcript.start + transcript.lines.len() as u64;
        // A reader that is past the end was reading before the node restarted.
        let (start, mut bytes) = (if start > end { 0 } else { start }.max(transcript.start), OVERHEAD * 4);
        let fits = |line: &&String| {
            bytes += line.len() + OVERHEAD;
            bytes <= SHORT_REPLY_BYTES
        };
        let lines = transcript.lines.iter().skip((start - transcript.start) as usize);
        (start, lines.take(LOG_LINES).take_while(fits).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use attest_protocol::{encode, wire::Reply};

    use super::*;

    #[test]
    fn a_flood_keeps_its_end_and_is_read_in_replies_that_fit() {
        let (transcripts, request) = (Transcripts::new(), Hash([1; 32]));
        (0..3000).for_each(|n| transcripts.push(request, "a", &format!("{n} {}", "é".repeat(5000))));
        let (first, mut read) = (transcripts.read(request, 0).0, Vec::new());
        while let (start, lines) = transcripts.read(request, first + read.len() as u64)
            && !lines.is_empty()
        {
            read.extend(lines.clone());
            assert!(encode(&Reply::Lines { start, lines, ended: false }).len() <= SHORT_REPLY_BYTES);
        }
        assert!(first > 0 && read.concat().len() <= BYTES && read[0].starts_with(&format!("a> {first} ")));
        assert_eq!(first + read.len() as u64, 3000);
    }
}
