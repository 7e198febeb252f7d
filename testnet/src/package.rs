//! The sample packages, and packages that tests define in their terms.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use crate::{Must, run};

/// A derivation that is evaluated, and not yet in any store.
#[derive(Debug, Clone)]
pub struct Package {
    /// The Nix file that defines it.
    pub file: String,
    /// Its attribute in that file.
    pub attribute: String,
    /// Its `.drv` path.
    pub drv: String,
    /// The path of its first output.
    pub out: String,
}

impl Package {
    /// The arguments that name it to `attest`.
    pub fn target(&self) -> [&str; 3] {
        ["-f", &self.file, &self.attribute]
    }
}

/// Copies the samples to `folder`, with the shell, compiler and sources that they build from.
pub(crate) fn lay_out_samples(folder: &Path) {
    let copy = |from: &Path, to: &str| {
        let to = folder.join(to);
        fs::create_dir_all(to.parent().unwrap_or(folder)).must("make a folder for the samples");
        copy_tree(from, &to).must(&format!("copy {} (scripts/install-needs installs it)", from.display()));
    };
    let triple = format!("{}-linux", std::env::consts::ARCH);
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("samples"), "");
    copy(Path::new("/bin/busybox"), "busybox/busybox");
    copy(lua_sources(), "lua");
    copy(Path::new("/usr/bin/tcc"), "toolchain/tcc");
    copy(format!("/usr/include/{triple}-musl").as_ref(), "toolchain/include");
    copy(format!("/usr/lib/{triple}-gnu/tcc/include").as_ref(), "toolchain/tcc-include");
    copy(format!("/usr/lib/{triple}-gnu/tcc/libtcc1.a").as_ref(), "toolchain/lib/libtcc1.a");
    for name in ["crt1.o", "crti.o", "crtn.o", "libc.a"] {
        copy(format!("/usr/lib/{triple}-musl/{name}").as_ref(), &format!("toolchain/lib/{name}"));
    }
    let libraries = run(Command::new("ldd").arg("/usr/bin/tcc")).ok().text();
    for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
        let name = library.rsplit('/').next().filter(|name| !name.starts_with("ld-")).unwrap_or("ld.so");
        copy(Path::new(library), &format!("toolchain/{name}"));
    }
}

/// Follows links, which would dangle in the sandbox.
fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))
    })
}

/// The `lua-src` crate has no call that gives its folder, so Cargo is asked.
fn lua_sources() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let cargo = |args: &[&str]| {
            run(Command::new(env!("CARGO")).current_dir(env!("CARGO_MANIFEST_DIR")).args(args)).ok().clone()
        };
        let version = cargo(&["-vV"]).stdout;
        let host = version.lines().find_map(|line| line.strip_prefix("host: ")).must("find Cargo's platform");
        let metadata =
            cargo(&["metadata", "--locked", "--format-version=1", "--filter-platform", host]).json();
        let lua = metadata["packages"].as_array().into_iter().flatten().find(|it| it["name"] == "lua-src");
        let manifest = lua.and_then(|lua| lua["manifest_path"].as_str()).must("find the lua-src crate");
        Path::new(manifest).with_file_name("lua-5.4.9")
    })
}
