//! Reading `policy.toml`, as people write and save it.

use std::collections::BTreeSet;

use attest_protocol::{text::decode_file, trust::Policy};
use proptest::prelude::*;

use crate::fixtures::{key, policy, refused, seeded, signer};

fn main_rule(text: &str) -> String {
    Policy::parse(text).unwrap().rule_for("any").to_string()
}

fn group(name: &str, quorum: u32, members: &[&str]) -> String {
    format!("[[group]]\nname = '{name}'\nquorum = {quorum}\nmembers = {members:?}\n")
}

#[test]
fn an_empty_policy_trusts_nobody_and_needs_two() {
    assert_eq!(main_rule(""), "2 operators, and the policy names none");
    assert!(!Policy::parse("").unwrap().deep());
}

#[test]
fn the_main_rule_holds_whatever_is_in_no_group() {
    let text = policy(&group("crowd", 2, &["a", "b", "c"]), "ci a b c");
    assert_eq!(main_rule(&text), "2 of (ci, crowd: 2 of (a, b, c))");
}

#[test]
fn no_key_or_operator_can_count_twice() {
    let renamed = format!("[[signer]]\nkey = 'other:{}'", key("a").id());
    refused(Policy::parse(&(policy("", "a") + &renamed)), "line 6: this key is listed twice");
    for settings in [
        "members = ['a', ' a']".into(),
        format!("members = ['a', 'g']\n{}", group("g", 1, &["a"])),
        group("g", 1, &["a"]) + &group("h", 1, &["a", "b"]),
        group("g", 1, &["h"]) + &group("h", 1, &["g"]),
        "[[package]]\nname = 'p'\nquorum = 2\nmembers = ['a', 'a']".into(),
    ] {
        refused(Policy::parse(&policy(&settings, "a b")), "would count twice");
    }
    refused(Policy::parse(&policy(&group("a", 1, &["b"]), "a b")), "already names");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (settings, words) in [
        ("\nqourum = 2", "line 2: unknown setting `qourum`; did you mean `quorum`?"),
        ("\n\nquorum = 0", "line 3: "),
        ("quorum = -1", "line 1: "),
        ("quorum = '2'", "line 1: "),
        ("quorum\u{a0}= 2", "no-break"),
        ("members = ['alise']", "did you mean `alice`?"),
        ("version = 2\nnew_setting = 1", "line 1: format version 2 is unknown"),
        ("\n[[signer]]\nkey = 'a:AAAA'", "line 3: the key has 3 bytes"),
        ("\n[[signer]]\noperator = 'a'", "line 2: the setting `key` is missing"),
    ] {
        refused(Policy::parse(&policy(settings, "alice")), words);
    }
    refused(Policy::parse(&signer("a", "operator = \"a\\u001b[2J\"")), "line 3: a name is");
}

#[test]
fn a_secret_key_is_refused_without_being_repeated() {
    let secret = key("a").reveal();
    let error = Policy::parse(&format!("[[signer]]\nkey = '{secret}'")).unwrap_err().to_string();
    assert_eq!(error, "line 2: this is a secret key, which must not be shared");
}

#[test]
fn a_file_reads_alike_however_an_editor_saved_it() {
    let text = policy("# café\nquorum = 1", "a b");
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let mut files =
        vec![marked.clone().into_bytes(), crlf.clone().into_bytes(), text.replace('\n', "\r").into()];
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        files.extend([&marked, &crlf].map(|text| text.encode_utf16().flat_map(unit).collect()));
    }
    for file in files {
        assert_eq!(main_rule(&decode_file(&file).unwrap()), "1 of (a, b)");
    }
    refused(decode_file(b"quorum = 1\n# caf\xe9"), "line 2: the text is not UTF-8");
    refused(decode_file(b"\xff\xfeq\0u"), "neither UTF-8 nor UTF-16");
}

#[test]
fn the_first_package_rule_that_matches_with_or_without_the_version_applies() {
    let rule = |name| format!("[[package]]\nname = '{name}'\nquorum = 1\n");
    let policy = Policy::parse(&["linux-6.*", "linux", "python3*-numpy"].map(rule).concat()).unwrap();
    for (name, pattern) in [
        ("linux-6.1", Some("linux-6.*")),
        ("linux-5.4-dev", Some("linux")),
        ("linux", Some("linux")),
        ("linux-headers-6.1", None),
        ("python3.12-numpy-2.0", Some("python3*-numpy")),
    ] {
        assert_eq!(policy.rule_for(name).package(), pattern, "{name}");
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn the_cheapest_quorum_is_that_of_an_exhaustive_search(quorums in [1..4u32, 1..4, 1..3], have in 0..64u32) {
        let names = ["a", "b", "c", "d", "e", "f"];
        let groups = group("g", quorums[1], &["c", "d", "h"]) + &group("h", quorums[2], &["e", "f"]);
        let text = policy(&format!("quorum = {}\n{groups}", quorums[0]), &names.join(" "));
        let policy = Policy::parse(&text).unwrap();
        let rule = policy.rule_for("any");
        let set = |mask: u32| (0..6).filter(|n| mask >> n & 1 == 1).map(|n| names[n]).collect::<BTreeSet<_>>();
        let met = |mask: u32| {
            let h = u32::from((mask & 0b110000).count_ones() >= quorums[2]);
            let g = u32::from((mask & 0b1100).count_ones() + h >= quorums[1]);
            (mask & 0b11).count_ones() + g >= quorums[0]
        };
        prop_assert_eq!(rule.is_met(&set(have)), met(have));
        let missing = (0..64u32).filter(|more| met(have | more)).map(u32::count_ones).min();
        prop_assert_eq!(Some(rule.missing(&set(have)) as u32), missing);
        let smallest = (0..64u32).filter(|some| some & !have == 0 && met(*some)).map(u32::count_ones).min();
        prop_assert_eq!(rule.smallest(&set(have)).map(|quorum| quorum.len() as u32), smallest);
    }
}
