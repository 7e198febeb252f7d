//! A private Nix store, with settings under which Nix contacts nothing.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, OnceLock},
};

use crate::{Must, Package, Ran, folder::Folder, run};

/// Which Nix a store or a node uses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum NixVersion {
    /// The first on `PATH`.
    #[default]
    System,
    /// 2.34 or later.
    Current,
    /// 2.26.
    Older,
    /// 2.8, whose `nix store make-content-addressed` defines `$cas`.
    Reference,
}

impl NixVersion {
    fn search_path(self) -> OsString {
        static CURRENT: OnceLock<PathBuf> = OnceLock::new();
        static OLDER: OnceLock<PathBuf> = OnceLock::new();
        static REFERENCE: OnceLock<PathBuf> = OnceLock::new();
        let first = match self {
            Self::System => None,
            Self::Current => Some(CURRENT.get_or_init(|| unpacked("ATTEST_CURRENT_NIX", "sid"))),
            Self::Older => Some(OLDER.get_or_init(|| unpacked("ATTEST_OLDER_NIX", "trixie"))),
            Self::Reference if run(Command::new("nix").arg("--version")).stdout.contains(" 2.8.") => None,
            Self::Reference => Some(REFERENCE.get_or_init(|| unpacked("ATTEST_REFERENCE_NIX", "bookworm"))),
        };
        let inherited = env::var_os("PATH").unwrap_or_default();
        // Debian keeps `nft` out of an ordinary user's PATH.
        let folders =
            first.cloned().into_iter().chain(env::split_paths(&inherited)).chain(["/usr/sbin".into()]);
        env::join_paths(folders).must("make a PATH")
    }
}

/// The `bin` folder that `variable` names, or else that of the Nix of a Debian suite.
fn unpacked(variable: &str, suite: &str) -> PathBuf {
    if let Some(folder) = env::var_os(variable) {
        let folder = fs::canonicalize(folder).must(&format!("find the folder in {variable}"));
        assert!(folder.join("nix").exists(), "{variable} must be a folder that holds `nix`");
        return folder;
    }
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = checkout.join(format!("target/nix-{suite}"));
    run(Command::new(checkout.join("scripts/fetch-current-nix")).arg(suite).arg(&folder)).ok();
    folder.join("bin")
}

/// What one machine has of Nix: a store, settings and caches.
#[derive(Debug)]
pub struct Store {
    folder: PathBuf,
    search_path: OsString,
    is_unpacked: bool,
    _net: Arc<Folder>,
}

impl Store {
    pub(crate) fn new(net: &Arc<Folder>, name: &str, nix: NixVersion) -> Self {
        let folder = net.path().join(name);
        fs::create_dir(&folder).must(&format!("make a folder for {name}"));
        for part in ["etc", "tmp"] {
            fs::create_dir(folder.join(part)).must("make a folder");
        }
        let registry = folder.join("etc/registry.json");
        fs::write(&registry, r#"{"version": 2, "flakes": []}"#).must("write a flake registry");
        // Without the feature, a current Nix ignores `flake-registry` and keeps the public one.
        let settings = format!(
            "substituters =\nbuilders =\nhashed-mirrors =\nbuild-users-group =\n\
             experimental-features = flakes\nflake-registry = {}\n\
             narinfo-cache-negative-ttl = 0\nfsync-metadata = false\ngc-reserved-space = 0\n\
             compress-build-log = false\n",
            registry.display()
        );
        fs::write(folder.join("etc/nix.conf"), settings).must("write nix.conf");
        Self {
            folder,
            search_path: nix.search_path(),
            is_unpacked: nix != NixVersion::System,
            _net: Arc::clone(net),
        }
    }

    /// This machine's folder, for files of a test's own.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The value for Nix's `--store`.
    pub fn uri(&self) -> String {
        self.folder.join("store").display().to_string()
    }

    /// Where the files of a store path really are.
    pub fn real(&self, path: &str) -> PathBuf {
        format!("{}{path}", self.uri()).into()
    }

    /// Adds lines to this machine's `nix.conf`.
    pub fn configure(&self, lines: &str) {
        let file = self.folder.join("etc/nix.conf");
        let before = fs::read_to_string(&file).must("read nix.conf");
        fs::write(file, format!("{before}{lines}\n")).must("write nix.conf");
    }

    /// Makes a folder that this machine's builds see at `/meeting`, and may write in.
    pub fn meeting(&self) -> PathBuf {
        let folder = self.folder.join("meeting");
        fs::create_dir(&folder).must("make a folder");
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).must("open a folder to builds");
        self.configure(&format!("extra-sandbox-paths = /meeting={}", folder.display()));
        folder
    }

    /// From now on this machine's Nix misses SIGTERM, as an older one does now and then.
    pub fn miss_signals(&self) {
        let source = self.folder.join("deaf.c");
        fs::write(&source, "int pause(void); int sigwait() { for (;;) pause(); }").must("write a source");
        run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([self.folder.join("deaf.so"), source]))
            .ok();
    }

    /// A command with this machine's environment, and none of the caller's.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", &self.search_path)
            .env("HOME", &self.folder);
        // Nix would otherwise start by reserving 384 MB, which a memory cap counts.
        command.env("GC_INITIAL_HEAP_SIZE", "8M");
        command.envs(Some(("LD_PRELOAD", self.folder.join("deaf.so"))).filter(|(_, file)| file.exists()));
        // An unpacked Nix drops the sandbox paths of its nix.conf.
        let meeting = Some(self.folder.join("meeting")).filter(|folder| self.is_unpacked && folder.exists());
        command
            .envs(meeting.map(|folder| {
                ("NIX_CONFIG", format!("extra-sandbox-paths = /meeting={}", folder.display()))
            }));
        for (name, part) in [
            ("NIX_CONF_DIR", "etc"),
            ("XDG_CONFIG_DIRS", "etc"),
            ("XDG_CACHE_HOME", "cache"),
            ("TMPDIR", "tmp"),
            // Whatever forgets `--store` still stays off the real machine's store and daemon.
            ("NIX_REMOTE", "default-store"),
            // Nor does a command without a home find the real machine's node.
            ("ATTEST_SYSTEM_HOME", "system-home"),
        ] {
            command.env(name, self.folder.join(part));
        }
        command
    }

    /// Runs `nix` on this store.
    #[track_caller]
    pub fn nix(&self, args: &[&str]) -> Ran {
        let features = ["--extra-experimental-features", "nix-command flakes"];
        run(self.command("nix").args(features).args(["--store", &self.uri()]).args(args))
    }

    /// Runs `nix-store` on this store.
    #[track_caller]
    pub fn nix_store(&self, args: &[&str]) -> Ran {
        run(self.command("nix-store").args(["--store", &self.uri()]).args(args))
    }

    #[track_caller]
    pub(crate) fn evaluate(&self, file: &Path, attribute: &str) -> Package {
        let file = file.display().to_string();
        let expression = format!("with (import {file} {{ }}).{attribute}; [ drvPath outPath ]");
        let args = ["--store", &self.uri(), "--eval", "--strict", "--json", "--expr", &expression];
        let paths = run(self.command("nix-instantiate").args(args)).ok().json();
        let [drv, out] = serde_json::from_value(paths).must("read a package's paths");
        Package { file, attribute: attribute.to_owned(), drv, out }
    }

    /// Writes a package's derivation and sources into this store.
    #[track_caller]
    pub fn instantiate(&self, package: &Package) {
        let args = ["--store", &self.uri(), &package.file, "-A", &package.attribute];
        run(self.command("nix-instantiate").args(args)).ok();
    }

    /// Builds a package with Nix alone.
    #[track_caller]
    pub fn build(&self, package: &Package) {
        self.instantiate(package);
        self.nix_store(&["--realise", &package.drv]).ok();
    }

    /// Runs `bin/PROGRAM` of a path, with this store at `/nix/store`. An unpacked Nix cannot do this.
    #[track_caller]
    pub fn execute(&self, path: &str, program: &str) -> Ran {
        self.nix(&["shell", path, "-c", &format!("{path}/bin/{program}")])
    }

    /// Copies a path and its closure to another store.
    #[track_caller]
    pub fn copy_to(&self, other: &Store, path: &str) {
        self.nix(&["copy", "--no-check-sigs", "--to", &other.uri(), path]).ok();
    }

    /// Registers any contents under any path, as whoever controls a machine can.
    #[track_caller]
    pub fn import(&self, path: &str, nar: &[u8], references: &[&str]) {
        let number = |value: usize| (value as u64).to_le_bytes().to_vec();
        let string =
            |text: &str| [number(text.len()), text.into(), vec![0; text.len().wrapping_neg() % 8]].concat();
        // The format of `nix-store --export`: no deriver, no signature, and no further path.
        let mut parts =
            vec![number(1), nar.to_vec(), number(0x4558_494e), string(path), number(references.len())];
        parts.extend(references.iter().copied().map(string).chain([string(""), number(0), number(0)]));
        fs::write(self.folder.join("import"), parts.concat()).must("write an export");
        run(self.command("sh").args(["-c", r#"nix-store --store "$0" --import <import"#, &self.uri()])).ok();
    }

    /// Adds to a file of a built output, and has Nix record the new hash with the same deriver and references.
    #[track_caller]
    pub fn tamper(&self, Package { out, drv, .. }: &Package, file: &str, addition: &str) {
        let file = self.real(out).join(file);
        let (mode, bytes) = (fs::metadata(&file).must("find a file").permissions(), fs::read(&file));
        fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).must("make a file writable");
        fs::write(&file, [bytes.must("read a file"), addition.into()].concat()).must("change a file");
        fs::set_permissions(&file, mode).must("restore a file's mode");

        let hash = self.nix(&["hash", "path", "--base16", &self.real(out).to_string_lossy()]).ok().text();
        let (size, references) =
            (self.nar(out).len(), self.nix_store(&["-q", "--references", out]).ok().text());
        // The format of `nix-store --dump-db`.
        let record = format!("{out}\n{hash}\n{size}\n{drv}\n{}\n{references}\n", references.lines().count());
        fs::write(self.folder.join("record"), format!("{}\n", record.trim_end()))
            .must("write a path's record");
        run(self.command("sh").args(["-c", r#"nix-store --store "$0" --load-db <record"#, &self.uri()])).ok();
    }

    /// Whether Nix holds a path as valid.
    pub fn has(&self, path: &str) -> bool {
        self.nix_store(&["--check-validity", path]).code == Some(0)
    }

    /// The NAR of a path.
    #[track_caller]
    pub fn nar(&self, path: &str) -> Vec<u8> {
        self.nix_store(&["--dump", &self.real(path).to_string_lossy()]).ok().bytes.clone()
    }
}
