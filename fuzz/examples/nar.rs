//! The NAR reader, and the scanner behind `$cas`.
#![no_main]

use std::io::{self, Write};

use attest_fuzz::path;
use attest_protocol::{
    nix::{
        ContentAddress, Digest,
        cas::{self, Patch, Subject},
        nar::{Event, Reader, Writer},
    },
    record::Mapping,
};

/// A little under the scanner's block, so that the input lies across a block's end.
const PADDING: usize = (128 << 10) - 512;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(again) = rewrite(data) {
        assert!(again == data, "a tree has two accepted forms");
    }
    let [_, flat] = ContentAddress::of_file(&b"contents that the fuzzer will not guess"[..]).unwrap();
    assert!(!flat.matches(data).unwrap_or(false));

    let (own, references) = (path(1, "own"), [Mapping::new(path(2, "dep"), Digest([7; 20]))]);
    let subject = Subject { path: &own, references: &references, self_reference: true };
    let padding = vec![0; if data.len() % 16 == 1 { PADDING } else { 0 }];
    let nar = |sink: &mut dyn Write| sink.write_all(&padding).and_then(|()| sink.write_all(data));
    let contents = cas::describe(subject, &nar).unwrap();
    assert_eq!(contents.path.cas(), cas::compute(subject, &nar).unwrap());
    assert_eq!(contents.nar_size, (padding.len() + data.len()) as u64);
    let mut patched = Vec::new();
    Patch::to_cas(&contents.path, references.iter()).apply(&nar, &mut patched).unwrap();
    assert_eq!(patched.len() as u64, contents.nar_size);
    let hash = own.digest().to_string();
    let mentioned = data.windows(hash.len()).any(|window| window == hash.as_bytes());
    assert_eq!(cas::scan_references(std::slice::from_ref(&own), &nar).unwrap().len(), usize::from(mentioned));
});

fn rewrite(nar: &[u8]) -> io::Result<Vec<u8>> {
    let (mut reader, mut writer) = (Reader::new(nar), Writer::new(Vec::new())?);
    while let Some(event) = reader.next_event()? {
        assert!(reader.path().split(|byte| *byte == b'/').all(|part| part != b".."));
        writer.event(&event)?;
        if matches!(event, Event::File { .. }) {
            io::copy(&mut reader, &mut writer)?;
        }
    }
    writer.finish()
}
