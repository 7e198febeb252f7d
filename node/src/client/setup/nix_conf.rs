//! Setup's lines in a `nix.conf`.
//!
//! They go at its end, where they override what stands above or is included there. So nothing of
//! the user's is touched, and taking them out gives back the same bytes.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

const BEGIN: &str =
    "# From `attest setup`. These lines override those above; `attest setup --undo` takes them out.";
const END: &str = "# End of the lines from `attest setup`.";

/// A file that has setup's lines, or is about to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Edited {
    pub file: PathBuf,
    pub as_root: bool,
    /// Whether setup made the file.
    pub made: bool,
    /// Whether its last line had no end.
    pub added_newline: bool,
    /// Every line that setup has put there.
    pub lines: Vec<String>,
    /// The node's URL and key, which must go even from a line that the user has changed.
    pub words: Vec<String>,
}

/// A file's bytes, or `None` if there is none.
pub(super) fn read(file: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some).with_context(|| format!("cannot read {}", file.display())),
    }
}

pub(super) fn has_lines(text: &[u8]) -> bool {
    text.split(|byte| *byte == b'\n').any(|line| line.trim_ascii() == BEGIN.as_bytes())
}

/// The lines with the comments around them.
pub(super) fn framed(lines: &[String]) -> Vec<String> {
    [&[BEGIN.to_owned()], lines, &[END.to_owned()]].concat()
}

impl Edited {
    /// `text` with `lines` in place of any earlier ones. It notes what it takes to undo that.
    pub(super) fn add(&mut self, text: &[u8], lines: &[String]) -> Vec<u8> {
        let mut text = if has_lines(text) { self.take_out(text) } else { text.to_vec() };
        self.added_newline = text.last().is_some_and(|last| *last != b'\n');
        text.extend(self.added_newline.then_some(b'\n'));
        framed(lines).iter().for_each(|line| text.extend(format!("{line}\n").bytes()));
        self.lines.extend(Vec::from_iter(lines.iter().filter(|line| !self.lines.contains(line)).cloned()));
        text
    }

    /// `text` without setup's lines, and with all that the user has written since.
    pub(super) fn take_out(&self, text: &[u8]) -> Vec<u8> {
        let (mut kept, mut inside, mut begin) = (Vec::new(), false, None);
        for raw in text.split_inclusive(|byte| *byte == b'\n') {
            let line = String::from_utf8_lossy(raw.trim_ascii());
            let is_ours = self.lines.iter().any(|ours| *ours == line);
            let names_node = line.split_whitespace().any(|word| self.is_word(word));
            if line == BEGIN || line == END {
                inside = line == BEGIN;
                begin = begin.or(Some(kept.len()));
            } else if inside && names_node && !is_ours {
                kept.extend(self.users_part(&line).bytes());
            } else if !(is_ours && (inside || (names_node && !has_lines(text)))) {
                kept.extend(raw);
            }
        }
        if self.added_newline && begin == Some(kept.len()) {
            kept.pop_if(|last| *last == b'\n');
        }
        kept
    }

    /// What the user has added to one of our lists, as an addition to their own.
    fn users_part(&self, line: &str) -> String {
        let Some((name, list)) = line.split_once('=').filter(|_| !line.starts_with('#')) else {
            return format!("{line}\n");
        };
        let was_ours =
            |word: &str| self.lines.iter().any(|ours| ours.split_whitespace().any(|it| it == word));
        match Vec::from_iter(list.split_whitespace().filter(|word| !was_ours(word))).join(" ").as_str() {
            "" => String::new(),
            theirs => format!("extra-{} = {theirs}\n", name.trim().trim_start_matches("extra-")),
        }
    }

    fn is_word(&self, word: &str) -> bool {
        self.words.iter().any(|ours| ours == word)
    }
}

#[cfg(test)]
mod tests {
    use super::Edited;

    fn added(text: &[u8]) -> (Edited, Vec<u8>) {
        let mut edited = Edited { words: vec!["http://node".into()], ..Edited::default() };
        let text = edited.add(text, &["substituters = http://node".into(), "fallback = true".into()]);
        (edited, text)
    }

    #[test]
    fn taking_the_lines_out_gives_back_the_same_bytes_also_after_a_second_edit() {
        for text in [&b""[..], b"\n", b"a = 1", b"fallback = true\n", b"a = \xff\r\n\n", b"include b # c"] {
            let (mut edited, once) = added(text);
            assert_eq!(edited.take_out(&once), text);
            assert_eq!(edited.take_out(text), text);
            let twice = edited.add(&once, &["substituters = http://node s3://left".into()]);
            assert_eq!(edited.take_out(&twice), text);
            (0..once.len()).for_each(|end| drop(edited.take_out(&once[..end])));
        }
    }

    #[test]
    fn what_the_user_wrote_since_stays_wherever_it_is() {
        let (edited, text) = added(b"a = 1");
        let text = String::from_utf8(text).unwrap();
        for (changed, left) in [
            (format!("b = 2\n{text}"), "b = 2\na = 1"),
            (format!("{text}fallback = true\n"), "a = 1\nfallback = true\n"),
            (text.replace("fallback", "b = 2\nfallback"), "a = 1\nb = 2\n"),
            (text.replace("//node", "//node s3://mine"), "a = 1\nextra-substituters = s3://mine\n"),
            ("a = 1\nsubstituters = http://node\n".into(), "a = 1\n"),
        ] {
            assert_eq!(String::from_utf8(edited.take_out(changed.as_bytes())).unwrap(), left);
        }
    }
}
