//! Operators' names that could be taken for others. The user agrees to an invite by reading its names.

use anyhow::{Result, bail, ensure};
use unicode_security::{MixedScript, skeleton};

/// Fails if a new name looks like one of `others` without being it, or is written to mislead.
pub(crate) fn check<'a>(name: &str, mut others: impl Iterator<Item = &'a str>) -> Result<()> {
    let spelt = |name: &str| String::from_iter(name.chars().take(200).flat_map(char::escape_default));
    ensure!(!name.is_empty(), "the invite has an empty `operator`; give it a name, or remove that line");
    let own = shapes(name);
    let is_alike = |other: &&str| *other != name && shapes(other).iter().any(|shape| own.contains(shape));
    if let Some(other) = others.find(is_alike) {
        bail!(
            "the invite's operator `{}` looks like `{}`, and would get a vote of its own; ask its sender, and correct the name",
            spelt(name),
            spelt(other)
        );
    }
    let is_mixed = |word: &str| !word.is_single_script() && skeleton(word).all(|c| c.is_ascii());
    ensure!(
        !name.contains(is_invisible) && !name.split(|c: char| !c.is_alphabetic()).any(is_mixed),
        "the invite's operator `{}` has invisible or look-alike characters; ask its sender, and correct the name",
        spelt(name)
    );
    Ok(())
}

/// What a name looks like. Case is folded both before and after, since `I` can pass for `i` and for `l`.
fn shapes(name: &str) -> [String; 2] {
    let shape = |name: &str| String::from_iter(skeleton(name).filter(|c| !is_invisible(*c))).to_lowercase();
    [shape(name), shape(&name.to_lowercase())]
}

/// Unicode's default-ignorable code points, and the empty Braille cell.
fn is_invisible(c: char) -> bool {
    matches!(u32::from(c),
        0xad | 0x34f | 0x61c | 0x115f..=0x1160 | 0x17b4..=0x17b5 | 0x180b..=0x180f | 0x200b..=0x200f
        | 0x202a..=0x202e | 0x2060..=0x206f | 0x2800 | 0x3164 | 0xfe00..=0xfe0f | 0xfeff | 0xffa0
        | 0xfff0..=0xfff8 | 0x1bca0..=0x1bca3 | 0x1d173..=0x1d17a | 0xe0000..=0xe0fff)
}

#[cfg(test)]
mod tests {
    use super::check;

    #[test]
    fn names_that_only_look_like_another_are_refused_and_honest_ones_pass() {
        for name in [
            "",
            "Alice",
            "aIice",
            "a1ice",
            "\u{430}lice",
            "ali\u{200b}ce",
            "ALICE",
            "b\u{43e}b",
            "bob\u{2060}",
        ] {
            assert!(check(name, ["alice"].into_iter()).is_err(), "{name}");
        }
        for name in ["alice", "alice-2", "alina", "José", "Вера", "山田 CI", "ci-Вера"] {
            assert!(check(name, ["alice"].into_iter()).is_ok(), "{name}");
        }
    }
}
