//! Making the control sockets. The caller holds the home's lock, so one that is there is a dead node's.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use tokio::net::UnixListener;

use crate::{
    calls::{Role, with_socket},
    home::{Config, Home},
};

const DRAFT: &str = "new.sock";

/// The owner's socket, and those of other users if the node serves them.
pub(crate) fn bind(home: &Home, config: &Config) -> Result<Vec<(Role, UnixListener)>> {
    let mut sockets = vec![(Role::Owner, bind_one(home, Role::Owner, None)?)];
    for role in [Role::Member, Role::Anyone] {
        drop(with_socket(home, role, |path| fs::remove_file(path)));
    }
    if config.users.serve.unwrap_or(home.is_system()) {
        let mode = home.path().metadata()?.permissions().mode();
        if mode & 0o011 != 0o011 {
            fs::set_permissions(home.path(), Permissions::from_mode(mode | 0o011))
                .context("cannot let users enter the home")?;
        }
        sockets.push((Role::Anyone, bind_one(home, Role::Anyone, None)?));
        match bind_one(home, Role::Member, Some(&config.users.group)) {
            Ok(socket) => sockets.push((Role::Member, socket)),
            Err(error) => tracing::warn!("only the owner can submit and fetch: {error:#}"),
        }
    }
    Ok(sockets)
}

/// It is made in `data/` and moved into place, so that nobody can connect before it has its permissions.
fn bind_one(home: &Home, role: Role, group: Option<&str>) -> Result<UnixListener> {
    let (folder, name) = role.socket(home);
    let (draft, mode) = (
        home.data(DRAFT),
        match role {
            Role::Anyone => 0o666,
            Role::Member => 0o660,
            Role::Owner => 0o600,
        },
    );
    let make = || {
        drop(fs::remove_file(&draft));
        let listener = with_socket(home, Role::Owner, |path| UnixListener::bind(path.with_file_name(DRAFT)))?;
        if let Some(group) = group {
            // The program knows every source of groups that the machine has.
            let changed = Command::new("chgrp").args(["--", group]).arg(&draft).output()?.status.success();
            ensure!(
                changed,
                "the group `{group}` (`users.group`) does not exist, or the node's user is not in it"
            );
        }
        fs::set_permissions(&draft, Permissions::from_mode(mode))?;
        fs::rename(&draft, folder.join(name))?;
        Ok(listener)
    };
    make().with_context(|| format!("cannot make the socket {name} in {}", folder.display()))
}
