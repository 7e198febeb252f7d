//! Resolving a derivation: its inputs become plain paths, and its own paths follow from those.
//!
//! It works on the file's bytes, which need not be text. A `.drv` is
//! `Derive(outputs,derivations,sources,system,builder,arguments,environment)`. The first three are
//! written anew, and the rest only has its paths replaced, which covers structured attributes too.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use nix_derivation::{
    InputDerivationHash, Output, StoreDir,
    store_path::{build_output_path, downstream_placeholder, hash_placeholder},
};
use sha2::{Digest as _, Sha256};

use super::{ContentAddress, Derivation, NarHash, StorePath};
use crate::DecodeError;

/// The lengths of a hash part, and of the placeholder for an output that has no path yet.
const TOKEN_BYTES: [usize; 2] = [53, 32];

/// How a derivation names one of its inputs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Input {
    /// A source, or an output whose path is known beforehand.
    Path(StorePath),
    /// A derivation's output whose path is only known once it is built.
    Floating(StorePath, String),
}

/// What becomes of floating outputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resolution {
    /// They stay floating, which gives the derivation that Nix itself would resolve to.
    AsNix,
    /// They get input-addressed paths, so that no experimental feature is needed.
    Ordinary,
}

impl Derivation {
    /// The same build with no input derivations. `inputs` has every input, with its new path.
    pub fn resolve(&self, inputs: &BTreeMap<Input, StorePath>, how: Resolution) -> Result<Self, DecodeError> {
        let [outputs, _, _, rest] = self.fields()?;
        let rest = replace_inputs(rest, inputs)?;
        let sources: BTreeSet<&StorePath> = inputs.values().collect();
        let listed = list(sources.iter().map(|path| format!("\"{path}\"")));
        let floats = self.inner.outputs().values().any(|output| matches!(output, Output::Floating { .. }));
        let bytes = if self.fixed_address().is_some() || (floats && how == Resolution::AsNix) {
            join(outputs, "[]", &listed, &rest)
        } else {
            let tuples = |path_of: &dyn Fn(&str) -> String| {
                list(self.outputs().map(|(name, _)| format!("(\"{name}\",\"{}\",\"\",\"\")", path_of(name))))
            };
            let masked = self.mask(&rest);
            let hash: [u8; 32] =
                Sha256::digest(join(tuples(&|_| String::new()).as_bytes(), "[]", &listed, &masked)).into();
            let path = |name| {
                Ok((name, build_output_path(hash.into(), name, self.inner.name()).map_err(DecodeError::new)?))
            };
            let paths: BTreeMap<_, _> =
                self.outputs().map(|(name, _)| path(name)).collect::<Result<_, DecodeError>>()?;
            let text = |name: &str| {
                paths.get(name).map(|path| StoreDir::default().render_path(path)).unwrap_or_default()
            };
            let filled = paths.keys().fold(masked, |rest, name| set_variable(&rest, name, "", &text(name)));
            join(tuples(&text).as_bytes(), "[]", &listed, &filled)
        };
        let [address, _] = ContentAddress::of_file(&bytes[..]).map_err(DecodeError::new)?;
        let path = address.path(self.path().name(), &Vec::from_iter(sources.into_iter().cloned()));
        Self::parse(&path.ok_or_else(|| DecodeError::new("the resolved derivation has no path"))?, &bytes)
    }

    /// Nix's hash of a derivation modulo fixed outputs. With `masked`, its own output paths are
    /// left out, as in a realisation's id. `inputs` has the unmasked hash of each input derivation.
    pub fn modulo_hash(
        &self,
        masked: bool,
        inputs: &HashMap<StorePath, NarHash>,
    ) -> Result<NarHash, DecodeError> {
        if self.fixed_address().is_some()
            && let Ok(InputDerivationHash::FixedOutput(hash)) =
                self.inner.hash_input_derivation_modulo(|_| InputDerivationHash::Deferred)
        {
            return Ok(NarHash(hash.into_bytes()));
        }
        let mut by_hash: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
        for (path, names) in self.input_derivations() {
            let hash =
                inputs.get(&path).ok_or_else(|| DecodeError(format!("the hash of {path} is missing")))?;
            by_hash.entry(hex::encode(hash.0)).or_default().extend(names);
        }
        let tuple = |(hash, names): (&String, &BTreeSet<&str>)| {
            format!("(\"{hash}\",{})", list(names.iter().map(|name| format!("\"{name}\""))))
        };
        let [outputs, _, sources, rest] = self.fields()?;
        let (mut outputs, mut rest) = (outputs.to_vec(), rest.to_vec());
        if masked {
            let paths = self.outputs().filter_map(|(_, path)| path);
            outputs = paths.fold(outputs, |outputs, path| replace_once(&outputs, &path.to_string(), ""));
            rest = self.mask(&rest);
        }
        let bytes =
            join(&outputs, &list(by_hash.iter().map(tuple)), &String::from_utf8_lossy(sources), &rest);
        Ok(NarHash(Sha256::digest(bytes).into()))
    }

    /// Empties the variables that hold the output paths.
    fn mask(&self, rest: &[u8]) -> Vec<u8> {
        self.outputs().fold(rest.to_vec(), |rest, (name, path)| {
            set_variable(
                &rest,
                name,
                &path.map_or_else(|| hash_placeholder(name), |path| path.to_string()),
                "",
            )
        })
    }

    /// The first three fields, and the rest with its closing bracket.
    fn fields(&self) -> Result<[&[u8]; 4], DecodeError> {
        let unknown =
            || DecodeError(format!("{} uses dynamic derivations, which attest cannot resolve", self.path()));
        let body = self.bytes.strip_prefix(b"Derive(").ok_or_else(unknown)?;
        // Those fields hold paths, names and hashes, none of which can have a bracket.
        let mut depth = 0_i64;
        let mut fields = body.splitn(4, |&byte| {
            depth += i64::from(byte == b'[') - i64::from(byte == b']');
            byte == b',' && depth == 0
        });
        let mut next = || fields.next().ok_or_else(unknown);
        Ok([next()?, next()?, next()?, next()?])
    }
}

fn replace_inputs(rest: &[u8], inputs: &BTreeMap<Input, StorePath>) -> Result<Vec<u8>, DecodeError> {
    let mut tokens = HashMap::new();
    for (input, new) in inputs {
        let (from, to) = match input {
            Input::Path(old) => (old.digest().to_string(), new.digest().to_string()),
            Input::Floating(drv, name) => {
                (downstream_placeholder(&drv.0, [name]).map_err(DecodeError::new)?, new.to_string())
            }
        };
        tokens.insert(from.into_bytes(), to.into_bytes());
    }
    let (mut replaced, mut at) = (Vec::with_capacity(rest.len()), 0);
    while let Some(&byte) = rest.get(at) {
        let token = |length: usize| Some((length, tokens.get(rest.get(at..at + length)?)?.as_slice()));
        let single = [byte];
        let (length, bytes) = TOKEN_BYTES.into_iter().find_map(token).unwrap_or((1, &single));
        replaced.extend_from_slice(bytes);
        at += length;
    }
    Ok(replaced)
}

/// Quotes inside strings are escaped, so this can only match a whole entry of the environment.
fn set_variable(rest: &[u8], name: &str, old: &str, new: &str) -> Vec<u8> {
    replace_once(rest, &format!("(\"{name}\",\"{old}\")"), &format!("(\"{name}\",\"{new}\")"))
}

fn replace_once(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    match bytes.windows(old.len()).position(|window| window == old.as_bytes()) {
        Some(at) => [&bytes[..at], new.as_bytes(), &bytes[at + old.len()..]].concat(),
        None => bytes.to_vec(),
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(","))
}

fn join(outputs: &[u8], derivations: &str, sources: &str, rest: &[u8]) -> Vec<u8> {
    [b"Derive(", outputs, b",", derivations.as_bytes(), b",", sources.as_bytes(), b",", rest].concat()
}
