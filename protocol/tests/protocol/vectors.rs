//! Files that real Nix made, from other projects' test data, which is not ours to ship.
//!
//! Run with `ATTEST_VECTORS=FOLDER cargo test -p attest-protocol -- --ignored vectors::`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use attest_protocol::{
    PublicKey,
    nix::{
        AddressCheck, Derivation, NarHash, NarInfo, StorePath,
        cas::{self, Subject},
    },
    record::{Entry, Mapping},
};
use sha2::{Digest, Sha256};

use crate::{fixtures::attestation, nar::rewrite};

const CACHE_KEY: &str = "cache.nixos.org-1:6NCHdD59X431o0gWypbMrAURkbJ16ZPMQFGspcDShjY=";

#[expect(clippy::expect_used, reason = "a run without the data must not pass")]
fn folder(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("ATTEST_VECTORS").expect("ATTEST_VECTORS must name the folder")).join(name)
}

fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(&path, extension));
        } else if path.extension().is_some_and(|found| found == extension) {
            found.push(path);
        }
    }
    found
}

fn derivations(name: &str) -> BTreeMap<StorePath, Derivation> {
    let read = |file: PathBuf| {
        let path = format!("/nix/store/{}", file.file_name().unwrap().display()).parse().unwrap();
        let derivation = Derivation::parse(&path, &fs::read(file).unwrap()).unwrap();
        (path, derivation)
    };
    files(&folder(name), "drv").into_iter().map(read).collect()
}

fn narinfo(file: &Path) -> NarInfo {
    NarInfo::parse(&fs::read(file).unwrap()).unwrap()
}

#[test]
#[ignore = "needs ATTEST_VECTORS"]
fn every_derivation_of_both_hello_closures_is_read() {
    for (closure, input_addressed) in [("hello-ia-closure", 396), ("hello-ca-closure", 0)] {
        let all = derivations(&format!("mschwaig-laut/{closure}"));
        assert_eq!(all.len(), 275);
        let mut known_outputs = 0;
        for (path, derivation) in &all {
            assert_eq!(derivation.sandbox_escape(), None, "{path}");
            for (input, used) in derivation.input_derivations() {
                assert!(used.iter().all(|used| all[&input].outputs().any(|(name, _)| name == *used)));
            }
            let outputs: Vec<StorePath> = derivation.outputs().filter_map(|(_, path)| path).collect();
            match derivation.fixed_address() {
                Some(address) => assert_eq!([address.path(outputs[0].name(), &[]).unwrap()], *outputs),
                None => known_outputs += outputs.len(),
            }
        }
        assert_eq!(known_outputs, input_addressed, "{closure}");
    }
}

#[test]
#[ignore = "needs ATTEST_VECTORS"]
fn derivations_in_odd_encodings_are_read() {
    assert_eq!(derivations("nix-community-go-nix").len(), 15);
}

#[test]
#[ignore = "needs ATTEST_VECTORS"]
fn every_signed_narinfo_verifies_and_fits_in_an_entry() {
    let key: PublicKey = CACHE_KEY.parse().unwrap();
    let (all, mut addressed, mut most_references) = (files(&folder(""), "narinfo"), 0, 0);
    for file in &all {
        let read = narinfo(file);
        let info = read.info().unwrap();
        assert!(read.is_signed_by(&key), "{}", file.display());
        assert!(NarInfo::parse(&read.to_bytes()).unwrap().is_signed_by(&key), "{}", file.display());
        addressed += usize::from(info.ca.as_ref().is_some_and(|ca| ca.check(&info) != AddressCheck::Wrong));
        most_references = most_references.max(info.references.len());

        let unchanged = |path: &StorePath| Mapping::new(path.clone(), path.digest());
        let references: Vec<Mapping> = info.references.iter().map(unchanged).collect();
        let mut built = attestation(unchanged(&info.path), references.clone());
        built.outputs[0].contents.references = references;
        assert!(Entry::Attestation(built).to_bytes().is_ok(), "{}", file.display());
    }
    assert_eq!((all.len(), addressed, most_references), (83, 8, 3691));
}

#[test]
#[ignore = "needs ATTEST_VECTORS"]
fn every_nar_is_read_and_written_byte_for_byte() {
    let all = files(&folder(""), "nar");
    assert_eq!(all.len(), 13);
    for file in all {
        let nar = fs::read(&file).unwrap();
        assert_eq!(rewrite(&nar).unwrap(), nar, "{}", file.display());
    }
}

#[test]
#[ignore = "needs ATTEST_VECTORS and xz"]
fn the_nars_of_a_real_cache_match_their_narinfo() {
    let cache = folder("griff-Nix.rs");
    let all = files(&cache, "narinfo");
    assert_eq!(all.len(), 2);
    for read in all.iter().map(|file| narinfo(file)) {
        let info = read.info().unwrap();
        assert_eq!(read.compression(), "xz");
        let nar = Command::new("xz").arg("-dc").arg(cache.join(read.url())).output().unwrap().stdout;
        assert_eq!(NarHash(Sha256::digest(rewrite(&nar).unwrap()).into()), info.nar_hash);

        let write = |sink: &mut dyn std::io::Write| sink.write_all(&nar);
        let candidates: Vec<StorePath> = info.dependencies().chain([&info.path]).cloned().collect();
        assert_eq!(cas::scan_references(&candidates, &write).unwrap(), info.references);
        let references: Vec<_> =
            info.dependencies().map(|it| Mapping::new(it.clone(), it.digest())).collect();
        let self_reference = info.references.contains(&info.path);
        let subject = Subject { path: &info.path, references: &references, self_reference };
        assert_eq!(cas::describe(subject, &write).unwrap().info(), info);
    }
}
