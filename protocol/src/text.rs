//! Text from outside: files as people save them, and words from the network.

mod reword;

use std::ops::Range;

use serde::de::DeserializeOwned;

pub(crate) use self::reword::nearest;

/// What is wrong with a settings file, and on which line.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
#[non_exhaustive]
pub struct FileError {
    /// Counted from 1.
    pub line: usize,
    /// One line of text.
    pub problem: String,
}

impl FileError {
    /// An error about the bytes `span` of `text`.
    pub fn at(text: &str, span: Range<usize>, problem: impl AsRef<str>) -> Self {
        Self { line: line_at(text.as_bytes(), span.start), problem: one_line(problem.as_ref()) }
    }
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Decodes a file as UTF-8, or as UTF-16 where it shows that, and turns CRLF and CR into LF.
pub fn decode_file(bytes: &[u8]) -> Result<String, FileError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| FileError {
            line: line_at(bytes, error.utf8_error().valid_up_to()),
            problem: "the text is not UTF-8; save the file as UTF-8".into(),
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, FileError> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|text| rest.is_empty() && !text.contains('\0'));
    text.ok_or(FileError {
        line: 1,
        problem: "the text is neither UTF-8 nor UTF-16; save the file as UTF-8".into(),
    })
}

/// Parses a TOML file of format version 1. A misspelt setting gets the nearest right one.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, FileError> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: Option<serde_spanned::Spanned<u32>>,
    }

    let explain = |error: toml_edit::de::Error| {
        let span = error.span().unwrap_or(0..0);
        let problem = reword::plainly(error.message(), text, span.start);
        FileError::at(text, span, problem)
    };
    // The version goes first, because a later format may have settings that we would call typos.
    if let Some(version) = toml_edit::de::from_str::<Versioned>(text).map_err(explain)?.version
        && *version.get_ref() != 1
    {
        let problem = format!("format version {} is unknown; upgrade attest", version.get_ref());
        return Err(FileError::at(text, version.span(), problem));
    }
    toml_edit::de::from_str(text).map_err(explain)
}

/// Drops colour codes, and replaces whatever else could steer a terminal. Keeps lines and tabs.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(next) = chars.next() {
        match next {
            '\x1b' if chars.next_if_eq(&'[').is_some() => {
                while chars.next_if(|c| (' '..='?').contains(c)).is_some() {}
                chars.next_if(|c| ('@'..='~').contains(c));
            }
            '\r' => {}
            '\n' | '\t' => safe.push(next),
            // These reorder the text around them.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => safe.push('\u{fffd}'),
            _ if next.is_control() => safe.push('\u{fffd}'),
            _ => safe.push(next),
        }
    }
    safe
}

/// [`printable`], on one line, and cut to 1,000 characters.
pub fn one_line(text: &str) -> String {
    printable(text).split_whitespace().collect::<Vec<_>>().join(" ").chars().take(1000).collect()
}

/// The end of `text`, at most `bytes` long.
pub fn tail(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..).find_map(|start| text.get(start..)).unwrap_or_default()
}
