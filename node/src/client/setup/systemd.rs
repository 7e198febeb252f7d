//! Calling systemd, for the node's service and for Nix's daemon.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{account::Account, actor::Actor};

pub(super) const UNIT: &str = "attest.service";
const DAEMON: &str = "nix-daemon.service";
pub(super) const RESTART_DAEMON: &str =
    "Restart the Nix daemon to finish, or reboot, since it reads nix.conf only as it starts.";

/// Which systemd runs the node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Service {
    System,
    User,
}

impl Service {
    /// Whether that systemd runs.
    pub(super) fn is_available(self, owner: &Account) -> bool {
        match self {
            Self::System => Path::new("/run/systemd/system").is_dir(),
            Self::User => self.call(owner, &["show-environment"]).is_ok(),
        }
    }

    pub(super) fn as_root(self) -> bool {
        self == Self::System
    }

    pub(super) fn folder(self, owner: &Account) -> PathBuf {
        match self {
            Self::System => "/etc/systemd/system".into(),
            Self::User => owner.config_folder().join("systemd/user"),
        }
    }

    pub(super) fn file(self, owner: &Account) -> PathBuf {
        self.folder(owner).join(UNIT)
    }

    /// The target that starts the node.
    pub(super) fn target(self) -> &'static str {
        if self.as_root() { "multi-user.target" } else { "default.target" }
    }

    /// The link that enabling the service makes.
    pub(super) fn link(self, owner: &Account) -> PathBuf {
        self.folder(owner).join(format!("{}.wants/{UNIT}", self.target()))
    }

    pub(super) fn call(self, owner: &Account, args: &[&str]) -> Result<()> {
        let actor = owner.actor(self.as_root());
        let mut systemctl = actor.command("systemctl");
        systemctl.args((!self.as_root()).then_some("--user")).args(args);
        actor.run(&mut systemctl).map(drop).with_context(|| format!("`systemctl {}` failed", args.join(" ")))
    }

    /// A command for the user to type, such as `journalctl`.
    pub(super) fn command_line(self, program: &str, args: &str) -> String {
        if self.as_root() { format!("sudo {program} {args}") } else { format!("{program} --user {args}") }
    }
}

/// Whether systemd runs a Nix daemon now. One that only its socket starts will read the new settings.
pub(super) fn runs_daemon(owner: &Account) -> bool {
    // Without D-Bus, as on small servers, only root can ask.
    is_active(owner, DAEMON) || Path::new(&format!("/run/systemd/units/invocation:{DAEMON}")).is_symlink()
}

/// Has Nix's daemon read its settings again. Returns whether that is seen to.
pub(super) fn restart_daemon(owner: &Account) -> Result<bool> {
    if runs_daemon(owner) {
        return Service::System.call(owner, &["restart", DAEMON]).map(|()| true);
    }
    Ok(is_active(owner, "nix-daemon.socket"))
}

fn is_active(owner: &Account, unit: &str) -> bool {
    Service::System.is_available(owner)
        && Actor::Me.run(Actor::Me.command("systemctl").args(["is-active", "--quiet", unit])).is_ok()
}
