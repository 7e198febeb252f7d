//! Seeing which builds a command's Nix runs, through two hooks that only that Nix is given.
//!
//! Nix runs its pre-build hook only for a build on this machine, and names a chroot only if the build has a
//! sandbox. It runs its post-build hook for each that succeeds, wherever it ran. So a build counts if one
//! process ran both. Each hook leaves a file, and then runs the hook that the machine has.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    time::SystemTime,
};

use anyhow::Result;
use attest_protocol::nix::{STORE_DIR, StorePath};

use crate::{
    base::files::{self, Scratch, quote},
    nix::PROBE,
};

const BEFORE: &str = r#"printf '%s\n' "$PPID" "$2" >"$folder/began/${1##*/}"
[ -z "$next" ] || exec "$next" "$@"
"#;
/// Nix gives this hook all its settings in `NIX_CONFIG`, unless it has that variable itself. Its flags must then
/// do. A daemon has no such flags, so it does not matter that it may lack a PATH.
///
/// `attest hook` would have the node build it again, which the variable tells it not to do.
const AFTER: &str = r#"name=${DRV_PATH##*/}
printf '%s\n' "$NIX_CONFIG" | {
  echo "$PPID"
  while read -r line; do
    case $line in sandbox-fallback\ * | *sandbox-paths\ *) printf '%s\n' "$line" ;; esac
  done
  case $(tr '\0' ' ' <"/proc/$PPID/cmdline") in *sandbox-paths* | *--sandbox-fallback* | *"sandbox-fallback true"*) echo flags ;; esac
  echo end
} >"$folder/ended/$name" 2>/dev/null
case $name in *-$probe.drv) exit 0 ;; esac
[ ! -e "$folder/began/$name" ] || export ATTEST_RUN=1
[ -z "$next" ] || exec "$next"
"#;
const MARK_BYTES: u64 = 1 << 20;

pub(super) struct Hooks(Scratch);

/// A build that has succeeded.
pub(super) struct Built {
    pub drv: StorePath,
    /// Where its chroot was, and when it began, if it ran here in one.
    pub sandboxed: Option<(PathBuf, SystemTime)>,
    pub ended: SystemTime,
    /// The settings that say what a sandbox lets in, one to a line.
    pub settings: String,
}

impl Hooks {
    /// `machine` are Nix's settings, with the hooks that these must not take the place of.
    pub(super) fn install(machine: &BTreeMap<String, String>) -> Result<Self> {
        let folder = Scratch::new(&env::temp_dir())?;
        ["began", "ended"].iter().try_for_each(|name| files::make_private(&folder.path().join(name)))?;
        for (name, script) in [("pre-build-hook", BEFORE), ("post-build-hook", AFTER)] {
            let (here, next) = (
                quote(&folder.path().to_string_lossy()),
                quote(machine.get(name).map_or("", String::as_str)),
            );
            let text = format!("#!/bin/sh\nfolder={here} next={next} probe={PROBE}\n{script}");
            files::replace(&folder.path().join(name), text.as_bytes(), 0o755)?;
        }
        Ok(Self(folder))
    }

    /// What Nix must be told. Where the sandbox fails, it would otherwise go on without one after the first hook.
    pub(super) fn settings(&self) -> [(&'static str, String); 3] {
        let hook = |name| (name, self.0.path().join(name).to_string_lossy().into_owned());
        [hook("pre-build-hook"), hook("post-build-hook"), ("sandbox-fallback", "false".to_owned())]
    }

    /// Gives a command those settings: in a file, so that `NIX_CONFIG` stays unset, unless that is set anyway.
    pub(super) fn give_to(&self, command: &mut Command) -> Result<()> {
        let (file, ours) = (
            self.0.path().join("nix.conf"),
            self.settings().map(|(name, value)| format!("{name} = {value}\n")).concat(),
        );
        command.envs(env::var("NIX_CONFIG").map(|set| ("NIX_CONFIG", format!("{set}\n{ours}"))));
        files::replace(&file, ours.as_bytes(), 0o600)?;
        let usual = || {
            let own = env::var_os("NIX_CONFIG_HOME").map(PathBuf::from);
            let own = own.or_else(|| Some(files::user_folder("XDG_CONFIG_HOME", ".config")?.join("nix")));
            let shared = env::var_os("XDG_CONFIG_DIRS").unwrap_or("/etc/xdg".into());
            let folders = own.into_iter().chain(env::split_paths(&shared).map(|folder| folder.join("nix")));
            Vec::from_iter(folders.map(|folder| folder.join("nix.conf")))
        };
        let others =
            env::var_os("NIX_USER_CONF_FILES").map_or_else(usual, |list| env::split_paths(&list).collect());
        // The first file has the last word.
        command.env("NIX_USER_CONF_FILES", env::join_paths([file].into_iter().chain(others))?);
        Ok(())
    }

    /// The builds that have ended since this was last asked.
    pub(super) fn take(&self) -> Vec<Built> {
        let names = fs::read_dir(self.0.path().join("ended")).into_iter().flatten().flatten();
        let mut all = Vec::from_iter(names.filter_map(|entry| self.take_one(entry.file_name().to_str()?)));
        all.sort_by_key(|built| built.ended);
        all
    }

    fn take_one(&self, name: &str) -> Option<Built> {
        let [began, ended] = ["began", "ended"].map(|folder| self.0.path().join(folder).join(name));
        let (text, at) = read(&ended)?;
        // Without its last line, the hook is still writing.
        let (process, settings) = text.strip_suffix("end\n")?.split_once('\n')?;
        let sandboxed = read(&began).and_then(|(text, at)| {
            let chroot = text.strip_prefix(process)?.strip_prefix('\n')?.trim_end();
            (!chroot.is_empty()).then(|| (chroot.into(), at))
        });
        fs::remove_file(ended).ok()?;
        let drv = format!("{STORE_DIR}/{name}").parse().ok()?;
        Some(Built { drv, sandboxed, ended: at, settings: settings.to_owned() })
    }
}

fn read(file: &Path) -> Option<(String, SystemTime)> {
    let text = String::from_utf8(files::read(file, MARK_BYTES).ok()?).ok()?;
    Some((text, file.metadata().ok()?.modified().ok()?))
}
