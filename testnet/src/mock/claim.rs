//! Attestations of builds that never ran.

use std::io::Write;

use attest_protocol::{
    nix::{
        ContentAddress, Digest, StorePath,
        cas::{self, Subject},
        nar::{Event, Writer},
    },
    record::{Attestation, Build, Entry, Output, Source},
};

use crate::{Must, Package};

/// What a mock can say of an output, with the NAR that fits it.
#[derive(Debug, Clone)]
pub struct Claim {
    /// The output's path.
    pub out: String,
    /// The NAR that it is said to have.
    pub nar: Vec<u8>,
    /// The statement, which a test may change before it is signed.
    pub attestation: Attestation,
}

impl Claim {
    /// That a made-up package is one file with these contents. The same name gives the same path.
    pub fn new(name: &str, contents: &[u8]) -> Self {
        Self::with_nar(name, file_nar(contents))
    }

    /// That a made-up package has this NAR, which need not be a valid one.
    pub fn with_nar(name: &str, nar: Vec<u8>) -> Self {
        Self::make(&made_up_path(name), made_up_path(&format!("{name}.drv")), nar)
    }

    /// That a real package is one file with these contents.
    pub fn about(package: &Package, contents: &[u8]) -> Self {
        let [out, drv] = [&package.out, &package.drv].map(|path| path.parse().must("read a path"));
        Self::make(&out, drv, file_nar(contents))
    }

    fn make(out: &StorePath, drv: StorePath, nar: Vec<u8>) -> Self {
        let subject = Subject { path: out, references: &[], self_reference: false };
        let contents = cas::describe(subject, &|sink| sink.write_all(&nar)).must("describe a NAR");
        let attestation = Attestation {
            build: Build { drv, system: "x86_64-linux".into(), nix: "a mock".into(), time: 1_700_000_000 },
            outputs: vec![Output { name: "out".into(), contents, ca: None }],
            inputs: Vec::new(),
            leaves: Vec::new(),
            sources: Vec::new(),
            floating: None,
        };
        Self { out: out.to_string(), nar, attestation }
    }

    /// That its path is the one that its bytes give, as a source's is.
    pub fn source(name: &str, contents: &[u8]) -> Self {
        let Self { nar, attestation, .. } = Self::new(name, contents);
        let ca = ContentAddress::of_source(attestation.outputs[0].contents.nar_hash);
        let mut source = Self::make(&ca.path(name, &[]).must("make a path"), attestation.build.drv, nar);
        source.attestation.outputs[0].ca = Some(ca);
        source
    }

    /// The same output, built from others and referring to them.
    #[must_use]
    pub fn using(mut self, others: &[&Self]) -> Self {
        let (attestation, mut references) = (&mut self.attestation, Vec::new());
        for Output { contents, ca, .. } in others.iter().map(|other| other.attestation.outputs[0].clone()) {
            references.push(contents.path.clone());
            match ca {
                Some(ca) => attestation.sources.push(Source { contents, ca }),
                None => attestation.inputs.push(contents.path),
            }
        }
        references.sort();
        references.dedup();
        let contents = &mut attestation.outputs[0].contents;
        let subject = Subject { path: contents.out(), references: &references, self_reference: false };
        *contents = cas::describe(subject, &|sink| sink.write_all(&self.nar)).must("describe a NAR");
        self
    }

    /// The entry for a log.
    pub fn entry(&self) -> Entry {
        Entry::Attestation(self.attestation.clone())
    }
}

/// The store path that a name stands for.
pub fn made_up_path(name: &str) -> StorePath {
    let hash = blake3::hash(name.as_bytes());
    StorePath::new(Digest(*hash.as_bytes().first_chunk().must("cut a hash")), name).must("make a path")
}

/// Bytes that do not compress. The same seed gives the same bytes.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// The NAR of one plain file.
pub fn file_nar(contents: &[u8]) -> Vec<u8> {
    let write = || {
        let mut writer = Writer::new(Vec::new())?;
        writer.event(&Event::File { executable: false, size: contents.len() as u64 })?;
        writer.write_all(contents)?;
        writer.finish()
    };
    write().must("write a NAR")
}
