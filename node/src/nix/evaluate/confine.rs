//! Keeping a stranger's flake off this machine's disk.
//!
//! Nix's own switches do not do it: under `restrict-eval`, `builtins.getFlake` still reads any local
//! repository, and 2.8 copies any folder that is given a made-up revision. So the kernel does, with
//! Landlock. Nix runs with blank settings and may read only the system's programs.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use attest_protocol::nix::STORE_DIR;
use landlock::{
    ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, path_beneath_rules,
};

use crate::nix::{Nix, PROXY_VARIABLES};

/// Programs, libraries, and what it takes to find and check a host. All are world-readable. Files
/// are named besides their folder where NixOS makes them links into the store.
const SYSTEM: &str = "/bin /sbin /lib /lib32 /lib64 /usr /proc /sys/devices/system/cpu /sys/fs/cgroup \
    /dev/random /dev/urandom /dev/zero /etc/gai.conf /etc/gitconfig /etc/group /etc/host.conf /etc/hosts \
    /etc/ld.so.cache /etc/localtime /etc/nsswitch.conf /etc/passwd /etc/resolv.conf /etc/services \
    /etc/ssl/certs /etc/ssl/openssl.cnf /etc/pki/tls/certs /etc/pki/ca-trust /etc/ca-certificates \
    /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-bundle.crt";
const CERTIFICATES: [&str; 3] = ["NIX_SSL_CERT_FILE", "SSL_CERT_FILE", "GIT_SSL_CAINFO"];

/// Gives Nix `folder` for everything, and none of the operator's settings or credentials.
pub(super) fn blank(command: &mut Command, folder: &Path) {
    let kept = ["PATH"]
        .iter()
        .chain(&PROXY_VARIABLES)
        .chain(&CERTIFICATES)
        .filter_map(|name| Some((name, env::var_os(name)?)));
    command.env_clear().envs(kept).current_dir(folder);
    command.envs(["HOME", "TMPDIR", "NIX_CONF_DIR", "XDG_CONFIG_DIRS"].map(|name| (name, folder)));
    command.env(
        "NIX_CONFIG",
        "substituters =\nbuild-users-group =\nfsync-metadata = false\ngc-reserved-space = 0",
    );
}

/// Confines this thread, and what it starts, for good. Only `folder` can be written.
pub(super) fn this_thread(folder: &Path, programs: Vec<PathBuf>) -> Result<()> {
    let abi = ABI::V3;
    let certificates = CERTIFICATES.iter().filter_map(env::var_os).map(PathBuf::from);
    let readable = SYSTEM.split_whitespace().map(PathBuf::from).chain(certificates).chain(programs);
    let status = Ruleset::default()
        .handle_access(AccessFs::from_all(abi))?
        .create()?
        .add_rules(path_beneath_rules(readable, AccessFs::from_read(abi)))?
        .add_rules(path_beneath_rules([folder, Path::new("/dev/null")], AccessFs::from_all(abi)))?
        .restrict_self()?;
    ensure!(
        status.ruleset != RulesetStatus::NotEnforced,
        "this builder's kernel has no Landlock to keep a flake off its disk; its operator can enable that, \
         or run `attest allow KEY --local-flakes`"
    );
    Ok(())
}

/// Where Nix and git are installed. Of the machine's store that is only their closures, since a
/// flake could otherwise make a source of any private path there.
pub(super) fn programs(nix: &Nix, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut installed = Vec::from_iter(["nix", "git"].into_iter().filter_map(|it| installation(it, folder)));
    let stored = Vec::from_iter(installed.iter().filter(|path| path.starts_with(STORE_DIR)));
    if !stored.is_empty() {
        let mut query = Command::new("nix-store");
        let closure = nix.output(query.args(["--store", "auto", "--query", "--requisites"]).args(stored))?;
        installed.extend(closure.lines().map(PathBuf::from));
    }
    Ok(installed)
}

/// The folder that a program on the `PATH` is installed in, or only the program if that folder
/// would lay open a home.
fn installation(program: &str, scratch: &Path) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    let file = env::split_paths(&path).find_map(|folder| folder.join(program).canonicalize().ok())?;
    Some(prefix(&file, &[env::home_dir(), scratch.canonicalize().ok()]).to_owned())
}

fn prefix<'a>(file: &'a Path, private: &[Option<PathBuf>]) -> &'a Path {
    let is_safe = |prefix: &&Path| {
        !Path::new(STORE_DIR).starts_with(prefix)
            && !private.iter().flatten().any(|folder| folder.starts_with(prefix))
            && prefix.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    };
    file.ancestors().nth(2).filter(is_safe).unwrap_or(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_the_whole_store_nor_a_home_is_ever_readable() {
        assert!(!SYSTEM.split_whitespace().any(|folder| Path::new(STORE_DIR).starts_with(folder)));
        for (file, readable) in [
            ("/nix/store/abc-nix/bin/nix", "/nix/store/abc-nix"),
            ("/nix/store/abc-wrapper/nix", "/nix/store/abc-wrapper/nix"),
            ("/nix/store/abc-nix", "/nix/store/abc-nix"),
            ("/home/me/bin/nix", "/home/me/bin/nix"),
            ("/home/me/.local/bin/nix", "/home/me/.local/bin/nix"),
            ("/opt/nix/bin/nix", "/opt/nix"),
        ] {
            assert_eq!(prefix(Path::new(file), &[Some("/home/me".into())]), Path::new(readable));
        }
    }
}
