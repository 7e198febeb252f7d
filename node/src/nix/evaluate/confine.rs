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
use landlock::{
    ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, path_beneath_rules,
};

/// Programs, libraries, and what it takes to find and check a host. All are world-readable.
const SYSTEM: &str = "/bin /sbin /lib /lib32 /lib64 /usr /nix/store /proc /sys/devices/system/cpu /sys/fs/cgroup \
    /dev/random /dev/urandom /dev/zero /etc/gai.conf /etc/gitconfig /etc/group /etc/host.conf /etc/hosts \
    /etc/ld.so.cache /etc/localtime /etc/nsswitch.conf /etc/passwd /etc/resolv.conf /etc/services \
    /etc/ssl/certs /etc/ssl/openssl.cnf /etc/pki/tls/certs /etc/pki/ca-trust /etc/ca-certificates";
const CERTIFICATES: [&str; 3] = ["NIX_SSL_CERT_FILE", "SSL_CERT_FILE", "GIT_SSL_CAINFO"];
const PASSED_ON: [&str; 6] = ["PATH", "http_proxy", "https_proxy", "HTTPS_PROXY", "all_proxy", "no_proxy"];

/// Gives Nix `folder` for everything, and none of the operator's settings or credentials.
pub(super) fn blank(command: &mut Command, folder: &Path) {
    let kept = PASSED_ON.iter().chain(&CERTIFICATES).filter_map(|name| Some((name, env::var_os(name)?)));
    command.env_clear().envs(kept).current_dir(folder);
    command.envs(["HOME", "TMPDIR", "NIX_CONF_DIR", "XDG_CONFIG_DIRS"].map(|name| (name, folder)));
    command.env(
        "NIX_CONFIG",
        "substituters =\nbuild-users-group =\nfsync-metadata = false\ngc-reserved-space = 0",
    );
}

/// Confines this thread, and what it starts, for good. Only `folder` can be written.
pub(super) fn this_thread(folder: &Path) -> Result<()> {
    let abi = ABI::V3;
    let certificates = CERTIFICATES.iter().filter_map(env::var_os).map(PathBuf::from);
    let programs = ["nix", "git"].into_iter().filter_map(|program| installation(program, folder));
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

/// The folder that a program on the `PATH` is installed in, or only the program if that folder
/// would lay open a home.
fn installation(program: &str, scratch: &Path) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    let file = env::split_paths(&path).find_map(|folder| folder.join(program).canonicalize().ok())?;
    let private = [env::home_dir(), scratch.canonicalize().ok()];
    let is_safe = |prefix: &&Path| {
        !private.iter().flatten().any(|folder| folder.starts_with(prefix))
            && prefix.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    };
    Some(file.ancestors().nth(2).filter(is_safe).unwrap_or(&file).to_owned())
}
