//! Reading and writing NARs.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use attest_protocol::nix::{
    ContentAddress,
    nar::{Event, Reader, Writer},
};
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::Index,
};

use crate::fixtures::{refused, seeded};

#[derive(Debug, Clone)]
pub(crate) enum Tree {
    File(bool, Vec<u8>),
    Link(Vec<u8>),
    Directory(BTreeMap<Vec<u8>, Tree>),
}

impl Tree {
    /// The archive, straight from the format's grammar.
    pub(crate) fn nar(&self) -> Vec<u8> {
        [strings(&[b"nix-archive-1"]), self.node()].concat()
    }

    fn node(&self) -> Vec<u8> {
        let body = match self {
            Self::File(false, bytes) => strings(&[b"regular", b"contents", bytes]),
            Self::File(true, bytes) => strings(&[b"regular", b"executable", b"", b"contents", bytes]),
            Self::Link(target) => strings(&[b"symlink", b"target", target]),
            Self::Directory(entries) => {
                entries.iter().fold(strings(&[b"directory"]), |body, (name, tree)| {
                    [body, strings(&[b"entry", b"(", b"name", name, b"node"]), tree.node(), strings(&[b")"])]
                        .concat()
                })
            }
        };
        [strings(&[b"(", b"type"]), body, strings(&[b")"])].concat()
    }
}

fn strings(strings: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for string in strings {
        bytes.extend((string.len() as u64).to_le_bytes().iter().chain(*string));
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    }
    bytes
}

/// Reads an archive and writes it again.
pub(crate) fn rewrite(nar: &[u8]) -> io::Result<Vec<u8>> {
    let (mut reader, mut writer) = (Reader::new(nar), Writer::new(Vec::new())?);
    while let Some(event) = reader.next_event()? {
        writer.event(&event)?;
        io::copy(&mut reader, &mut writer)?;
    }
    writer.finish()
}

fn with_entries(names: &[&[u8]]) -> Vec<u8> {
    let entry = |name: &&[u8]| {
        let node = Tree::File(false, vec![]).node();
        [strings(&[b"entry", b"(", b"name", name, b"node"]), node, strings(&[b")"])].concat()
    };
    let entries = names.iter().flat_map(entry).collect();
    [strings(&[b"nix-archive-1", b"(", b"type", b"directory"]), entries, strings(&[b")"])].concat()
}

#[test]
fn a_name_that_could_leave_the_tree_is_refused() {
    for name in [&b""[..], b".", b"..", b"a/b", b"/", b"a\0", &[b'a'; 256]] {
        refused(rewrite(&with_entries(&[name])), "no file can have");
    }
    assert!(rewrite(&with_entries(&[b"...", &[b'a'; 255], b"\xff"])).is_ok());
}

#[test]
fn a_tree_has_only_one_accepted_form() {
    refused(rewrite(&with_entries(&[b"b", b"a"])), "out of order");
    refused(rewrite(&with_entries(&[b"a", b"a"])), "out of order");
    refused(rewrite(&[with_entries(&[]), vec![0]].concat()), "bytes follow");
    refused(rewrite(&Tree::Link(vec![]).nar()), "no valid target");
    let mut padded = with_entries(&[]);
    padded[23] = 1;
    refused(rewrite(&padded), "padding");
}

#[test]
fn a_huge_length_is_refused_before_it_is_allocated() {
    refused(rewrite(&u64::MAX.to_le_bytes()), "too long");
    let header = strings(&[b"nix-archive-1", b"(", b"type", b"regular", b"contents"]);
    refused(rewrite(&[header, u64::MAX.to_le_bytes().into()].concat()), "cut short");
}

#[test]
fn contents_may_be_skipped_and_each_node_knows_its_path() {
    let inner = Tree::Directory([(b"sh".into(), Tree::File(true, vec![1; 9]))].into());
    let nar =
        Tree::Directory([(b"bin".into(), inner), (b"sbin".into(), Tree::Link(b"bin".into()))].into()).nar();
    let (mut reader, mut paths) = (Reader::new(&nar[..]), Vec::new());
    while let Some(event) = reader.next_event().unwrap() {
        if !matches!(event, Event::Entry(_) | Event::End) {
            paths.push(String::from_utf8(reader.path()).unwrap());
        }
    }
    assert_eq!(paths, ["", "bin", "bin/sh", "sbin"]);
}

#[test]
fn a_file_that_changes_size_while_it_is_written_is_an_error() {
    for bytes in [&b"1"[..], b"123"] {
        let mut writer = Writer::new(Vec::new()).unwrap();
        writer.event(&Event::File { executable: false, size: 2 }).unwrap();
        refused(writer.write_all(bytes).and_then(|()| writer.finish()), "changed size");
    }
}

#[test]
fn a_flat_address_fits_only_a_plain_file_with_its_bytes() {
    for address in ContentAddress::of_file(&b"x"[..]).unwrap() {
        let matches = |tree: Tree| address.matches(&tree.nar()[..]).unwrap();
        assert!(matches(Tree::File(false, b"x".into())));
        assert!(!matches(Tree::File(true, b"x".into())));
        assert!(!matches(Tree::File(false, b"y".into())));
        assert!(!matches(Tree::Link(b"x".into())));
    }
}

fn any_tree() -> impl Strategy<Value = Tree> {
    let file = (any::<bool>(), vec(any::<u8>(), 0..20)).prop_map(|(x, bytes)| Tree::File(x, bytes));
    prop_oneof![file, vec(1..=255u8, 1..20).prop_map(Tree::Link)].prop_recursive(4, 32, 5, |tree| {
        btree_map(vec(b'0'..=255, 1..10), tree, 0..5).prop_map(Tree::Directory)
    })
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_tree_is_read_and_written_byte_for_byte(tree in any_tree(), at: Index, bit in 0..8u8) {
        let mut nar = tree.nar();
        prop_assert_eq!(&rewrite(&nar).unwrap(), &nar);
        let at = at.index(nar.len());
        prop_assert!(rewrite(&nar[..at]).is_err());
        nar[at] ^= 1u8 << bit;
        prop_assert!(rewrite(&nar).ok().is_none_or(|again| again == nar));
    }
}
