//! Keys, paths, envelopes, entries, narinfo and text from outside.

use attest_protocol::{
    KeyError, PublicKey, SecretKey, Signed, Statement, decode, encode,
    nix::{ContentAddress, Digest, NarHash, NarInfo, StorePath},
    record::{Attestation, Entry, Mapping, Source, Succession},
    text,
    wire::{self, Ask},
};
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use crate::fixtures::{attestation, contents, key, mapping, path, refused, retraction, seeded};

#[test]
fn a_mistyped_key_is_told_apart_from_a_secret_one() {
    let (secret, public) = (key("a"), key("a").public());
    assert_eq!(format!(" {public}\n").parse(), Ok(public.clone()));
    assert_eq!(secret.reveal().parse::<SecretKey>().unwrap().public(), public);
    for (text, error) in [
        (public.id().to_string(), KeyError::Shape),
        (format!("a b:{}", public.id()), KeyError::Name),
        ("a:!".into(), KeyError::Base64),
        (secret.reveal(), KeyError::Secret),
        (format!("a:{}=", "A".repeat(43)), KeyError::Unusable),
    ] {
        assert_eq!(text.parse::<PublicKey>(), Err(error));
    }
}

#[test]
fn an_envelope_opens_only_whole_and_as_its_own_kind() {
    #[derive(Serialize, Deserialize)]
    struct Other(Succession);
    impl Statement for Other {
        const DOMAIN: &'static str = "attest other";
    }
    let signed = Signed::new(&key("b"), Succession { from: key("a").id(), to: key("b").public() });
    let bytes = decode::<serde_bytes::ByteBuf>(&encode(&signed)).unwrap();
    assert_eq!(Signed::open(&bytes).ok(), Some(signed));
    refused(Signed::<Other>::open(&bytes), "wrong signature");
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1;
        assert!(Signed::<Succession>::open(&flipped).is_err());
        assert!(Signed::<Succession>::open(&bytes[..at]).is_err());
    }
}

#[test]
fn cbor_that_is_not_canonical_is_refused() {
    let entry = |body: &[u8]| Entry::parse(&[&[3, 1], body].concat());
    assert!(entry(b"\xa2\x66reason\x60\x68position\x01").is_ok());
    for body in [
        &b"\xa2\x66reason\x60\x68position\x18\x01"[..],
        b"\xa2\x68position\x01\x66reason\x60",
        b"\xbf\x66reason\x60\x68position\x01\xff",
        b"\xa3\x66reason\x60\x68position\x01\x68position\x02",
        b"\xa2\x66reason\x60\x68position\x01\x00",
    ] {
        assert!(entry(body).is_err(), "{}", body.escape_ascii());
    }
}

#[test]
fn an_unknown_field_is_skipped_unless_it_nests_without_end() {
    let with =
        |depth| [b"\x03\x01\xa3\x61x", &*vec![0x81; depth], b"\x00\x66reason\x60\x68position\x01"].concat();
    assert!(Entry::parse(&with(3)).is_ok());
    assert!(Entry::parse(&with(1 << 20)).is_err());
}

#[test]
fn what_a_later_release_sends_is_told_apart_from_garbage() {
    let mut entry = retraction(0).to_bytes().unwrap();
    entry[1] = 2;
    refused(Entry::parse(&entry), "unknown kind or version");
    for (bytes, unknown) in
        [(&b"\x65later"[..], true), (b"\xa1\x65later\x01", true), (b"\xa1\x64page\x01", false)]
    {
        assert_eq!(wire::is_unknown_kind(&decode::<Ask>(bytes).unwrap_err()), unknown);
    }
}

#[test]
fn an_attestation_that_makes_no_sense_is_not_an_entry() {
    let check = |change: fn(&mut Attestation), words| {
        let mut changed = attestation(mapping("p", 0), vec![]);
        change(&mut changed);
        refused(Entry::Attestation(changed).to_bytes(), words);
    };
    check(|it| it.outputs.clear(), "outputs are missing");
    check(|it| it.outputs.push(it.outputs[0].clone()), "repeated");
    check(|it| it.build.drv = path("p"), "not a derivation");
    check(|it| it.outputs[0].contents.nar_size = 0, "no bytes");
    check(|it| it.outputs[0].contents.references = vec![mapping("q", 0); 2], "not sorted");
}

#[test]
fn only_sources_that_are_referred_to_and_fit_their_address_are_vouched_for() {
    let source = |name, byte| {
        let (nar_hash, ca) = (NarHash([byte; 32]), ContentAddress::of_source(NarHash([byte; 32])));
        let path = ca.path(name, &[]).unwrap();
        let mut contents = contents(Mapping::new(path.clone(), path.digest()));
        contents.nar_hash = nar_hash;
        Source { contents, ca }
    };
    let (good, mut forged) = (source("good", 1), source("forged", 2));
    forged.contents.nar_hash = NarHash([3; 32]);
    let mut built = attestation(mapping("p", 0), vec![]);
    built.outputs[0].contents.references = vec![good.contents.path.clone(), forged.contents.path.clone()];
    built.sources = vec![good.clone(), forged, source("unrelated", 4)];
    assert_eq!(built.sources_of(&built.outputs[0].contents), [&good]);
}

#[test]
fn a_narinfo_is_written_as_nix_needs_it() {
    let info = contents(mapping("p", 0)).info();
    let bytes = NarInfo::signed(&info, None, "nar/p.nar", &key("cache")).unwrap().to_bytes();
    let text = String::from_utf8(bytes.clone()).unwrap();
    assert!(
        text.contains("\nCompression: none\n") && text.contains("\nReferences: \n") && text.ends_with('\n')
    );
    let read = NarInfo::parse(&bytes).unwrap();
    assert_eq!((read.info().unwrap(), read.url()), (info, "nar/p.nar"));
    assert!(read.is_signed_by(&key("cache").public()) && !read.is_signed_by(&key("other").public()));
    let changed = NarInfo::parse(text.replace("NarSize: 120", "NarSize: 128").as_bytes()).unwrap();
    assert!(!changed.is_signed_by(&key("cache").public()));
}

#[test]
fn text_from_a_peer_cannot_steer_a_terminal() {
    assert_eq!(text::printable("\x1b[1;31mred\x1b[0m\r\n\x07\u{202e}"), "red\n\u{fffd}\u{fffd}");
    assert_eq!(text::one_line(" a\n\tb "), "a b");
    assert_eq!(text::tail("aéz", 2), "z");
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn store_paths_sort_and_read_back_as_their_text(a: [u8; 20], b: [u8; 20], name in "[a-z][a-z0-9+._?=-]{0,30}") {
        let [a, b] = [a, b].map(|digest| StorePath::new(Digest(digest), &name).unwrap());
        prop_assert_eq!(a.cmp(&b), a.to_string().cmp(&b.to_string()));
        prop_assert_eq!(&a.to_string().parse::<StorePath>().unwrap(), &a);
        prop_assert_eq!(&decode::<StorePath>(&encode(&a)).unwrap(), &a);
        prop_assert_eq!(serde_json::to_value(&a).unwrap(), a.to_string());
        let inside = format!("{a}/bin");
        prop_assert!(inside.parse::<StorePath>().is_err());
    }
}
