//! Writes each target's seeds into its folder under the given one.

use std::{fs, io, path::PathBuf};

// Instrumented code calls into libFuzzer, which is linked only if it is named.
use libfuzzer_sys as _;

fn main() -> io::Result<()> {
    let corpus = PathBuf::from(std::env::args_os().nth(1).ok_or(io::Error::other("usage: seed FOLDER"))?);
    for (target, seeds) in attest_fuzz::seeds::all() {
        fs::create_dir_all(corpus.join(target))?;
        for (index, seed) in seeds.iter().enumerate() {
            fs::write(corpus.join(target).join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}
