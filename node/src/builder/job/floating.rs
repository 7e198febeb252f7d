//! Derivations whose paths, or whose inputs' paths, are only known after building. They are
//! resolved as Nix resolves them, and the resolved derivation is what runs.

use std::{
    collections::{BTreeMap, HashMap},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result};
use attest_protocol::{
    nix::{Derivation, Input, NarHash, Resolution, StorePath},
    record::Floating,
};

use crate::nix::{Mode, Nix};

/// The resolved derivation, which is put into the store, and the names that Nix asks by.
/// All inputs must have been realised.
pub(super) fn resolve(
    nix: &Nix,
    original: &Derivation,
    work: &Path,
    timeout: Duration,
) -> Result<(Derivation, Floating)> {
    let mut inputs: BTreeMap<_, _> =
        original.sources().map(|source| (Input::Path(source.clone()), source)).collect();
    for (drv, names) in original.input_derivations() {
        for (name, out) in nix.derivation(&drv)?.outputs().filter(|(name, _)| names.contains(name)) {
            match out {
                Some(out) => inputs.insert(Input::Path(out.clone()), out),
                None => {
                    let link = work.join(format!("floating{}", inputs.len()));
                    nix.realise(&[(drv.clone(), Vec::new())], Mode::Obtain, &link, work, timeout)?;
                    inputs.insert(Input::Floating(drv.clone(), name.to_owned()), linked(&link, name)?)
                }
            };
        }
    }
    let resolved = original.resolve(&inputs, Resolution::AsNix)?;
    let closure = nix.closure(&Vec::from_iter(inputs.into_values()))?;
    nix.add_derivation(&resolved, &closure, &work.join("resolved"), work)?;
    let mut hashes: HashMap<StorePath, NarHash> = HashMap::new();
    for info in
        nix.closure(std::slice::from_ref(original.path()))?.iter().filter(|info| info.path.is_derivation())
    {
        hashes.insert(info.path.clone(), nix.derivation(&info.path)?.modulo_hash(false, &hashes)?);
    }
    let (hash, resolved_hash) = (original.modulo_hash(true, &hashes)?, resolved.modulo_hash(true, &hashes)?);
    let names = Floating { hash, resolved: resolved.path().clone(), resolved_hash };
    Ok((resolved, names))
}

/// The path of an output, from the link that `nix-store --add-root` made for it.
pub(crate) fn linked(link: &Path, output: &str) -> Result<StorePath> {
    let mut link = link.as_os_str().to_owned();
    link.push(if output == "out" { String::new() } else { format!("-{output}") });
    let path = Path::new(&link).read_link().ok().and_then(|target| target.to_str()?.parse().ok());
    path.with_context(|| format!("Nix did not say where the output {output} is"))
}
