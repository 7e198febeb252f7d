//! Imports run one way, down the floors that `docs/architecture.md` draws.

mod rules;
mod source;

use std::{fs, path::Path};

use self::source::Source;

const PICTURE: &str = "
┌─ made/up ─┐
│ top       │ it may use all
│ left, right │ neither may use the other
│ low       │
└─";

#[test]
fn every_crate_keeps_to_its_floors() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let (picture, mut faults) = (fs::read_to_string(root.join("docs/architecture.md")).unwrap(), Vec::new());
    // The test tools are in no picture, and have no circle either.
    for (folder, is_drawn) in
        [("attest-cli/src", true), ("node/src", true), ("protocol/src", true), ("testnet/src", false)]
    {
        let source = Source::read(&root.join(folder));
        let upward = is_drawn.then(|| rules::upward(&source, &rules::floors(&picture, folder)));
        let found = rules::circles(&source).into_iter().chain(upward.into_iter().flatten());
        faults.extend(found.map(|fault| format!("{folder}: {fault}")));
    }
    assert!(faults.is_empty(), "\n{}\nSee the floors in docs/architecture.md.", faults.join("\n"));
}

#[test]
fn an_import_from_above_or_beside_is_found_however_it_is_spelled() {
    assert_eq!(faults("low.rs", "// use crate::top::Top;"), [""; 0]);
    for text in [
        "use crate::top::Top;",
        "use crate::{low::{self}, top::{self as roof}};",
        "use crate::Top;",
        "use super::grouped::Top;",
        "fn f() { assert!(super::top::Top::is_up()) }",
        "mod inner { type T = super::super::top::Top; }",
    ] {
        let found = faults("low.rs", text).join("\n");
        assert!(found.contains("imports top, which is not on a lower floor"), "{text}: {found}");
    }
    assert_eq!(faults("right.rs", "use crate::left;"), ["right imports left, which is not on a lower floor"]);
    assert_eq!(
        faults("right.rs", "use crate::Exit;"),
        ["right imports the crate's root, which is not on a lower floor"]
    );
}

#[test]
fn a_method_from_above_a_circle_in_a_folder_and_a_module_without_a_floor_are_found() {
    let found = faults("right.rs", "fn f(low: crate::low::Low) { low.added() }");
    assert_eq!(found, ["right calls `added` of top, which is not on a lower floor"]);
    assert_eq!(faults("left/c.rs", "use super::A;"), ["these import each other: left::a, left::b, left::c"]);
    assert_eq!(faults("cellar.rs", ""), ["the picture and the tree disagree on whether `cellar` exists"]);
}

/// The faults of a sound crate once one of its files has this text.
fn faults(file: &str, text: &str) -> Vec<String> {
    let files = [
        ("lib.rs", "pub use self::top::Top; pub mod grouped { pub use crate::top::Top; } enum Exit {}"),
        ("top.rs", "use crate::{left, low::Low}; pub struct Top; impl Low { fn added(&self) {} }"),
        ("left/mod.rs", "use self::a::A; use crate::low::Low;"),
        ("left/a.rs", "use super::b::B; pub struct A;"),
        ("left/b.rs", "use crate::left::c::C; pub struct B;"),
        ("left/c.rs", "pub struct C;"),
        ("right.rs", ""),
        ("low.rs", "pub struct Low;"),
        (file, text),
    ];
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("left")).unwrap();
    files.iter().for_each(|(file, text)| fs::write(folder.path().join(file), text).unwrap());
    let source = Source::read(folder.path());
    [rules::circles(&source), rules::upward(&source, &rules::floors(PICTURE, "made/up"))].concat()
}
