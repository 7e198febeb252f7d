//! Any bytes as a `nix.conf`, or as setup's record.

use super::{
    nix_conf::{Edited, has_lines},
    record::Record,
};

/// Returns whether the bytes were a record, or had setup's lines.
pub(crate) fn run(data: &[u8]) -> bool {
    let (mut edited, lines) = edit();
    let (once, left) = (edited.add(data, &lines), edited.take_out(data));
    assert!(has_lines(&once) && !has_lines(&left));
    // Lines from an earlier setup go with the new ones, and so do stray copies of their comments.
    let is_marked = String::from_utf8_lossy(data).contains("`attest setup`");
    assert!(is_marked || edited.take_out(&once) == data);
    has_lines(data) | Record::parse(&String::from_utf8_lossy(data), "setup.json".as_ref()).is_ok()
}

pub(crate) fn seeds() -> [Vec<u8>; 2] {
    let (mut edited, lines) = edit();
    let conf = edited.add(b"cores = 2", &lines);
    let record = serde_json::json!({ "version": 1, "folders": [["/etc/nix", true]], "edited": [edited] });
    [conf, record.to_string().into_bytes()]
}

fn edit() -> (Edited, [String; 2]) {
    let edited = Edited { words: vec!["http://node".into()], ..Edited::default() };
    (edited, ["substituters = http://node".into(), "fallback = true".into()])
}
