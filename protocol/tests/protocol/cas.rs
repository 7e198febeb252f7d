//! Streaming `$cas`, against the same steps done in memory.

use std::io::{self, Write};

use attest_protocol::{
    log::Hash,
    nix::{
        Digest, NarHash, StorePath,
        cas::{self, Subject},
    },
    record::{Contents, Mapping},
};
use proptest::{collection::vec, prelude::*};
use sha2::{Digest as _, Sha256};

use crate::fixtures::{mapping, path, seeded};

/// Where the scanner ends its first block.
const BLOCK_END: usize = (128 << 10) - 256 - "/nix/store/".len();

fn own_hash(subject: Subject) -> String {
    subject.path.digest().to_string()
}

/// The bytes in these tests are ASCII, so the reference can use the string functions.
fn reference(subject: Subject, nar: &str) -> Contents {
    let (own, blank) = (own_hash(subject), "\0".repeat(32));
    let rewrite =
        |nar: String, other: &Mapping| nar.replace(&other.path().to_string(), &other.cas().to_string());
    let rewritten = subject.references.iter().fold(nar.to_owned(), rewrite);
    let offsets: String = rewritten.match_indices(&own).map(|(at, _)| format!("|{at}")).collect();
    let hash = hex::encode(Sha256::digest(rewritten.replace(&own, &blank) + &offsets));

    let mut kind: Vec<String> = subject.references.iter().map(|other| format!(":{}", other.cas())).collect();
    kind.sort();
    kind.extend(subject.self_reference.then(|| ":self".into()));
    let fingerprint = format!("source{}:sha256:{hash}:/nix/store:{}", kind.concat(), subject.path.name());
    let mut cas = Digest([0; 20]);
    Sha256::digest(fingerprint).iter().enumerate().for_each(|(at, byte)| cas.0[at % 20] ^= byte);

    let path = Mapping::new(subject.path.clone(), cas);
    let mut references = subject.references.to_vec();
    references.extend(subject.self_reference.then(|| path.clone()));
    references.sort_by_key(|reference| reference.path().to_string());
    let hashes = subject.references.iter().map(|other| other.path().digest().to_string());
    let blanked = hashes.fold(nar.replace(&own, &blank), |nar, hash| nar.replace(&hash, &blank));
    Contents {
        path,
        nar_hash: NarHash(Sha256::digest(nar).into()),
        nar_size: nar.len() as u64,
        references,
        cas_nar_hash: NarHash(Sha256::digest(rewritten.replace(&own, &cas.to_string())).into()),
        blanked_hash: Hash(blake3::hash(blanked.as_bytes()).into()),
    }
}

fn chunked(nar: &str, chunk: usize) -> impl Fn(&mut dyn Write) -> io::Result<()> {
    move |sink| nar.as_bytes().chunks(chunk).try_for_each(|piece| sink.write_all(piece))
}

#[track_caller]
fn check(subject: Subject, nar: &str, chunk: usize) {
    let expected = reference(subject, nar);
    assert_eq!(cas::describe(subject, &chunked(nar, chunk)).unwrap(), expected);
    assert_eq!(
        cas::describe_in_parallel(subject, &chunked(nar, chunk), &chunked(nar, 99)).unwrap(),
        expected
    );
    assert_eq!(cas::compute(subject, &chunked(nar, chunk)).unwrap(), expected.path.cas());
}

#[test]
fn a_reference_with_the_longest_name_is_found_across_a_blocks_end() {
    let (own, references) = (path("app"), [mapping(&"n".repeat(211), 0)]);
    let subject = Subject { path: &own, references: &references, self_reference: true };
    for before in BLOCK_END - 80..BLOCK_END + 2 {
        let nar = format!("{}{}{}", " ".repeat(before), own_hash(subject), references[0].path());
        check(subject, &(nar + &" ".repeat(300)), usize::MAX);
    }
}

#[test]
fn more_self_references_than_are_remembered_give_the_same_cas() {
    let own = path("app");
    let subject = Subject { path: &own, references: &[], self_reference: true };
    let nar = (own_hash(subject) + "/").repeat((1 << 18) + 1);
    assert_eq!(cas::compute(subject, &chunked(&nar, 9999)).unwrap(), reference(subject, &nar).path.cas());
}

#[test]
fn a_hash_part_that_overlaps_itself_is_replaced_from_the_left() {
    let own = StorePath::new(Digest([0; 20]), "app").unwrap();
    let subject = Subject { path: &own, references: &[], self_reference: true };
    for before in [0, BLOCK_END - 70, BLOCK_END - 10] {
        check(subject, &format!("{}{}{}", " ".repeat(before), "0".repeat(96), " ".repeat(300)), 7777);
    }
}

#[test]
fn an_error_from_the_source_is_passed_on() {
    let subject = Subject { path: &path("app"), references: &[], self_reference: false };
    let error = cas::describe(subject, &|_| Err(io::Error::other("unreadable"))).unwrap_err();
    assert_eq!(error.to_string(), "unreadable");
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn any_chunking_gives_what_the_definition_gives(
        before in prop_oneof![0..9usize, BLOCK_END - 600..BLOCK_END + 300],
        pieces in vec((0..4usize, 0..6u8, "[0-9a-z/ -]{0,40}"), 0..24),
        chunk in prop_oneof![3..70usize, 70..200_000usize],
        self_reference: bool,
    ) {
        let (own, references) = (path("app"), [mapping("lib", 0), mapping("lib-dev", 0)]);
        let paths = [own.clone(), path("lib"), path("lib-dev"), path("stranger")];
        let mut nar = " ".repeat(before);
        for (index, form, filler) in pieces {
            let full = paths[index].to_string();
            nar += match form {
                0 => &full[11..43],
                1 => &full[1..],
                2 => &full[..full.len() - 1],
                3 => &full[..42],
                _ => &full,
            };
            nar += &filler;
        }
        check(Subject { path: &own, references: &references, self_reference }, &nar, chunk);
        let mut mentioned = paths.to_vec();
        mentioned.retain(|path| nar.contains(&path.digest().to_string()));
        mentioned.sort_by_key(StorePath::to_string);
        prop_assert_eq!(cas::scan_references(&paths, &chunked(&nar, chunk)).unwrap(), mentioned);
    }
}
