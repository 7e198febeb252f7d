//! Running commands and changing files with the rights of root or of the home's owner.
//!
//! Files are changed by small shell scripts, so that each works alike here, through `sudo`, and as
//! the user who called `sudo`.

use std::{
    ffi::OsStr,
    io::{Seek, Write},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail};
use attest_protocol::text;

#[derive(Debug, Clone)]
pub(crate) enum Actor {
    /// This process's own user.
    Me,
    /// Root, for an ordinary user.
    Sudo,
    /// An ordinary user, for root.
    User { name: String, uid: u32, gid: u32, folder: PathBuf },
}

impl Actor {
    /// Fails unless commands can be run. `sudo` may ask for a password here.
    pub(super) fn expect_able(&self) -> Result<()> {
        match (self, self.run(&mut self.command("true"))) {
            (_, Ok(_)) => Ok(()),
            (Self::Sudo, Err(error)) => bail!(
                "this needs root, and sudo did not give it ({error:#}); nothing was changed. \
                 Run it as root, with SUDO_USER set to your name"
            ),
            (_, Err(error)) => Err(error.context("nothing was changed")),
        }
    }

    pub(super) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = match self {
            Self::Me => return Command::new(program),
            Self::Sudo => Command::new("sudo"),
            Self::User { name, uid, gid, folder } => {
                // Unlike `Command::uid`, this gives the user their groups, which Nix's socket may need.
                let mut command = Command::new("setpriv");
                command.args([format!("--reuid={uid}"), format!("--regid={gid}"), "--init-groups".into()]);
                command.env("HOME", folder).env("USER", name).env("LOGNAME", name).current_dir("/");
                for name in ["SUDO_USER", "TMPDIR", "XDG_CACHE_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME"] {
                    command.env_remove(name);
                }
                command.env("XDG_RUNTIME_DIR", format!("/run/user/{uid}"));
                command
            }
        };
        command.arg("--").arg(program);
        command
    }

    /// Runs a command to its end, and returns what it printed. A failure carries its last words.
    pub(super) fn run(&self, command: &mut Command) -> Result<String> {
        let program = command.get_program().display().to_string();
        let output = command.output().with_context(|| format!("cannot start `{program}`"))?;
        if !output.status.success() {
            match text::one_line(text::tail(&String::from_utf8_lossy(&output.stderr), 600)).as_str() {
                "" => bail!("`{program}` ended with {}", output.status),
                said => bail!("{}", said.trim_start_matches("error: ")),
            }
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Writes a file in place, so that it keeps its owner, mode, labels and links. Lines that are added
    /// at its end, or taken from there, cannot harm the rest, whenever this is cut short.
    pub(super) fn overwrite(&self, file: &Path, bytes: &[u8]) -> Result<()> {
        let script = format!(r#"cat 1<>"$1"; truncate -s {} "$1"; sync "$1""#, bytes.len());
        self.script(&script, file, bytes).with_context(|| format!("cannot write {}", file.display()))
    }

    /// Replaces a file so that a crash leaves the old one or the new. A link is written through.
    pub(super) fn replace(&self, file: &Path, bytes: &[u8]) -> Result<()> {
        let script = r#"real=$(readlink -f "$1"); new=$real.attest-new; trap 'rm -f "$new"' EXIT
            [ ! -e "$real" ] || cp -p "$real" "$new"; cat >"$new"; sync "$new"; mv -f "$new" "$real""#;
        self.script(script, file, bytes).with_context(|| format!("cannot write {}", file.display()))
    }

    /// Removes a file, or the one that a link leads to.
    pub(super) fn remove(&self, file: &Path) -> Result<()> {
        let removed = self.script(r#"rm -f "$(readlink -f "$1")""#, file, b"");
        removed.with_context(|| format!("cannot remove {}", file.display()))
    }

    pub(super) fn make_folder(&self, folder: &Path) -> Result<()> {
        let made = self.script(r#"mkdir -p "$1""#, folder, b"");
        made.with_context(|| format!("cannot make the folder {}", folder.display()))
    }

    /// Removes a folder, unless something has been put in it.
    pub(super) fn remove_if_empty(&self, folder: &Path) {
        drop(self.script(r#"rmdir "$1""#, folder, b""));
    }

    pub(super) fn script(&self, script: &str, path: &Path, input: &[u8]) -> Result<()> {
        // From a pipe, the script would take the end of this process for the end of its input.
        let mut file = tempfile::tempfile().context("cannot make a temporary file")?;
        file.write_all(input).and_then(|()| file.rewind()).context("cannot write a temporary file")?;
        let script = format!("umask 022; {script}");
        self.run(self.command("sh").args(["-ec", &script, "sh"]).arg(path).stdin(file)).map(drop)
    }
}
