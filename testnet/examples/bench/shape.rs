//! Made-up attestations with the names, outputs and inputs of a real closure.
//!
//! The closure is repeated as often as needed, each time under new hashes, as revisions of nixpkgs
//! are. A `.drv` does not list run-time references, so an output gets itself and a third of its inputs.

use std::{collections::HashMap, fs, path::Path};

use attest_protocol::{
    log::Hash,
    nix::{Derivation, Digest, NarHash, STORE_DIR, StorePath},
    record::{Attestation, Build, Contents, Entry, Mapping, Output},
};
use attest_testnet::Must;

pub(crate) struct Shape(Vec<Model>);

struct Model {
    derivation: Derivation,
    outputs: Vec<(String, StorePath)>,
    inputs: Vec<StorePath>,
    leaves: Vec<StorePath>,
}

impl Shape {
    pub(crate) fn read(folder: &Path) -> Self {
        let mut derivations = HashMap::new();
        for file in fs::read_dir(folder).must("list the closure").flatten() {
            if let Ok(path) = format!("{STORE_DIR}/{}", file.file_name().display()).parse::<StorePath>() {
                let bytes = fs::read(file.path()).must("read a derivation");
                derivations.insert(path.clone(), Derivation::parse(&path, &bytes).must("parse a derivation"));
            }
        }
        let model = |derivation: &Derivation| {
            let (mut inputs, mut leaves) = (Vec::new(), Vec::from_iter(derivation.sources()));
            for (drv, names) in derivation.input_derivations() {
                let input = derivations.get(&drv).must("find an input");
                let outs =
                    input.outputs().filter(|(name, _)| names.contains(name)).filter_map(|(_, out)| out);
                if input.fixed_address().is_some() { &mut leaves } else { &mut inputs }.extend(outs);
            }
            let outputs =
                derivation.outputs().filter_map(|(name, out)| Some((name.to_owned(), out?))).collect();
            Model { derivation: derivation.clone(), outputs, inputs, leaves }
        };
        let mut models: Vec<_> = derivations.values().map(model).collect();
        assert!(!models.is_empty(), "{} has no .drv files", folder.display());
        models.sort_by(|a, b| a.derivation.path().cmp(b.derivation.path()));
        Self(models)
    }

    /// The outputs of the `index`th build.
    pub(crate) fn outs(&self, index: usize) -> impl Iterator<Item = StorePath> {
        let revision = index / self.0.len();
        self.0[index % self.0.len()].outputs.iter().map(move |(_, out)| mapping(out, revision).path().clone())
    }

    /// What every honest signer would say of the `index`th build.
    pub(crate) fn entry(&self, index: usize) -> Entry {
        let (model, revision) = (&self.0[index % self.0.len()], index / self.0.len());
        let all = |paths: &[StorePath]| Vec::from_iter(paths.iter().map(|path| mapping(path, revision)));
        let inputs = all(&model.inputs);
        let output = |(name, out): &(String, StorePath)| {
            let (path, random) = (mapping(out, revision), noise(out, revision));
            let mut references: Vec<_> = inputs.iter().step_by(3).cloned().chain([path.clone()]).collect();
            references.sort();
            let hash = |at: usize| std::array::from_fn(|index| random[at + index]);
            let (nar_hash, cas_nar_hash, blanked_hash) =
                (NarHash(hash(40)), NarHash(hash(72)), Hash(hash(104)));
            let contents =
                Contents { path, nar_hash, nar_size: 1 << 20, references, cas_nar_hash, blanked_hash };
            Output { name: name.clone(), contents, ca: model.derivation.fixed_address() }
        };
        let drv = mapping(model.derivation.path(), revision).path().clone();
        let build = Build {
            drv,
            system: model.derivation.system().into(),
            nix: "2.26.3".into(),
            time: 1_790_000_000 + index as u64,
        };
        let outputs = model.outputs.iter().map(output).collect();
        Entry::Attestation(Attestation {
            build,
            outputs,
            inputs,
            leaves: all(&model.leaves),
            sources: Vec::new(),
            floating: None,
        })
    }
}

fn mapping(path: &StorePath, revision: usize) -> Mapping {
    let random = noise(path, revision);
    let digest = |at: usize| Digest(std::array::from_fn(|index| random[at + index]));
    Mapping::new(path.with_digest(digest(0)), digest(20))
}

fn noise(path: &StorePath, revision: usize) -> [u8; 136] {
    let mut bytes = [0; 136];
    blake3::Hasher::new()
        .update(&path.digest().0)
        .update(&revision.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}
