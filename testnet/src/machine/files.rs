//! The files that a machine starts with.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, chown},
    path::Path,
};

use super::{HOME, PATH, has_users};
use crate::{Must, Store};

const USERS: &str = "\
root:x:0:0::/root:/bin/sh
alice:x:1000:1000::/home/alice:/bin/sh
nobody:x:65534:65534::/:/bin/sh
";
/// Nix kills all of a build user's processes, but sees only those of its own machine.
const BUILD_USERS: u32 = 4;

/// As on Debian, only a group may reach the daemon.
const GROUPS: &str = "root:x:0:\nalice:x:1000:\nnix-users:x:999:alice\nnogroup:x:65534:\n";

/// Like the real one, it starts from a clean environment, and its `PATH` has no unpacked Nix.
const SUDO: &str = r#"#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
echo "$*" >> /var/log/sudo
[ $# != 0 ] || exit 0
become=
[ ! -e /run/setpriv ] || become="/run/setpriv --reuid 0 --regid 0 --init-groups"
exec $become env -i HOME=/root USER=root SUDO_USER="$USER" SUDO_UID="$(id -u)" SUDO_GID="$(id -g)" \
  PATH=/usr/local/bin:/usr/bin:/usr/sbin "$@"
"#;

pub(super) fn lay_out(root: &Path, store: &Store, sudo: bool) {
    let folder = |path: &str, mode| {
        let path = root.join(path.trim_start_matches('/'));
        fs::create_dir_all(&path).must("make a folder");
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).must("set a folder's mode");
        path
    };
    let file = |path: &str, mode, text: &str| {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap_or(root))
            .and_then(|()| fs::write(&path, text))
            .must("write a file");
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).must("set a file's mode");
    };
    for (path, mode) in [("tmp", 0o1777), ("var/tmp", 0o1777), ("root", 0o700), ("etc/systemd/system", 0o755)]
    {
        folder(path, mode);
    }
    let (home, socket) = (folder(HOME, 0o700), folder("nix/var/nix/daemon-socket", 0o770));
    if has_users() {
        chown(home, Some(1000), Some(1000))
            .and_then(|()| chown(socket, None, Some(999)))
            .must("set an owner");
    }

    let builders =
        Vec::from_iter((1..=BUILD_USERS).map(|number| (format!("nixbld{number}"), 30_000 + number)));
    let accounts =
        String::from_iter(builders.iter().map(|(name, id)| format!("{name}:x:{id}:30000::/:/bin/false\n")));
    let names = Vec::from_iter(builders.into_iter().map(|(name, _)| name)).join(",");
    file("etc/passwd", 0o644, &format!("{USERS}{accounts}"));
    file("etc/group", 0o644, &format!("{GROUPS}nixbld:x:30000:{names}\n"));
    file("etc/hosts", 0o644, "127.0.0.1 localhost\n");
    file("etc/nsswitch.conf", 0o644, "passwd: files\ngroup: files\nhosts: files\n");
    file("etc/resolv.conf", 0o644, "nameserver 127.0.0.1\n");
    file("etc/machine-id", 0o644, "0123456789abcdef0123456789abcdef\n");
    file("var/log/system", 0o666, "");
    file("var/log/sudo", 0o666, "");
    file("usr/local/bin/attest", 0o755, "");
    if sudo {
        file("usr/local/bin/sudo", 0o755, SUDO);
    }

    let registry = store.folder().join("etc/registry.json");
    let users =
        if has_users() { "build-users-group = nixbld" } else { "build-users-group =\ntrusted-users =" };
    let settings = format!(
        "{users}\nsandbox = true\nsubstituters =\ntrusted-public-keys =\nbuilders =\nhashed-mirrors =\n\
         experimental-features = nix-command flakes\nflake-registry = {}\n\
         fsync-metadata = false\ngc-reserved-space = 0\ncompress-build-log = false\n",
        registry.display()
    );
    file("etc/nix/nix.conf", 0o644, &settings);

    // These take the place of the real machine's units, so that nothing else starts.
    let unit = |name: &str, text: &str| file(&format!("units/{name}"), 0o644, text);
    ["sysinit", "basic", "shutdown", "network-online"]
        .iter()
        .for_each(|name| unit(&format!("{name}.target"), "[Unit]\n"));
    unit("multi-user.target", "[Unit]\nWants=nix-daemon.socket expire.service\n");
    unit("service.d/log.conf", "[Service]\nStandardOutput=append:/var/log/system\nStandardError=inherit\n");
    unit("expire.service", "[Unit]\nSuccessAction=exit-force\n[Service]\nExecStart=/usr/bin/sleep 3600\n");
    unit(
        "nix-daemon.service",
        &format!(
            "[Unit]\nStartLimitIntervalSec=0\n[Service]\nEnvironment=PATH={PATH}\nKillMode=process\n\
             ExecStartPre=-/usr/bin/umount -q /proc/sys\nExecStart=/usr/bin/env nix-daemon\n"
        ),
    );
    unit("nix-daemon.socket", "[Socket]\nListenStream=/nix/var/nix/daemon-socket/socket\n");
    unit(
        "user@.service",
        "[Service]\nUser=%i\nType=notify\nDelegate=yes\nRuntimeDirectory=user/%i\n\
         Environment=XDG_RUNTIME_DIR=/run/user/%i\nExecStart=/usr/lib/systemd/systemd --user\n",
    );
}
