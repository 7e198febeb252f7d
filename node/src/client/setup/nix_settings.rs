//! Asking Nix what its settings files amount to. Nix reads them itself, so `include` lines and
//! defaults count as they do for Nix.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use super::{account::Account, actor::Actor};

/// The settings that setup writes.
pub(super) const SUBSTITUTERS: &str = "substituters";
pub(super) const KEYS: &str = "trusted-public-keys";
pub(super) const NEGATIVE_TTL: &str = "narinfo-cache-negative-ttl";
pub(super) const FALLBACK: &str = "fallback";

const DAEMONS_FOLDER: &str = "/etc/nix";

/// The Nix that a user has.
#[derive(Debug)]
pub(super) struct Installed {
    owner: Account,
    /// A `PATH` that leads to it.
    pub search_path: OsString,
    /// The folder of the machine's `nix.conf`.
    pub folder: PathBuf,
    /// The user's own files, of which the first has the last word.
    pub user_files: Vec<PathBuf>,
}

#[derive(Debug)]
pub(super) struct Settings(BTreeMap<String, String>);

impl Installed {
    /// Looks on an `earlier` search path, on `PATH`, and where Nix's installers put it, since
    /// `sudo` has a `PATH` of its own.
    pub(super) fn find(owner: &Account, earlier: Option<&str>) -> Result<Self> {
        let has_nix = |folder: &PathBuf| folder.join("nix-store").is_file();
        let listed = |path: &OsString| Vec::from_iter(env::split_paths(path).filter(|it| it.is_absolute()));
        let now = listed(&env::var_os("PATH").unwrap_or_default());
        let usual = [owner.folder.join(".nix-profile/bin"), "/nix/var/nix/profiles/default/bin".into()];
        let wider = [&usual[..], &now].concat();
        // A login shell has the profiles first.
        let is_under_sudo =
            matches!(owner.actor, Actor::User { .. }) && !now.iter().any(|it| usual.contains(it));
        let now = if is_under_sudo && usual.iter().any(has_nix) { wider.clone() } else { now };
        let lists = [listed(&earlier.unwrap_or_default().into()), now, wider];
        let found = lists.into_iter().find(|list| list.iter().any(has_nix));
        let found = found
            .context("`nix-store` is not on the PATH; install Nix (on Debian: apt-get install nix-bin)")?;

        let set = |name| env::var_os(name).filter(|value| !value.is_empty());
        let shared = listed(&set("XDG_CONFIG_DIRS").unwrap_or("/etc/xdg".into()));
        let user_files = match env::var_os("NIX_USER_CONF_FILES") {
            Some(files) => listed(&files),
            None => [owner.config_folder()].iter().chain(&shared).map(|it| it.join("nix/nix.conf")).collect(),
        };
        let folder = std::path::absolute(set("NIX_CONF_DIR").unwrap_or(DAEMONS_FOLDER.into()))?;
        Ok(Self { owner: owner.clone(), search_path: env::join_paths(found)?, folder, user_files })
    }

    /// Whether `NIX_CONF_DIR` names another folder than the one that a daemon reads by default.
    pub(super) fn is_redirected(&self) -> bool {
        self.folder != Path::new(DAEMONS_FOLDER)
    }

    /// The machine's file to edit. Determinate Nix rewrites `nix.conf`, and leaves one to its users.
    pub(super) fn machine_file(&self) -> PathBuf {
        let main = self.folder.join("nix.conf");
        let text = fs::read_to_string(&main).unwrap_or_default();
        let has_custom = text.lines().any(|line| line.trim() == "!include nix.custom.conf");
        if has_custom && text.contains("DETERMINATE") { self.folder.join("nix.custom.conf") } else { main }
    }

    /// From the machine's file alone, as a daemon has them.
    pub(super) fn of_machine(&self) -> Result<Settings> {
        self.show(&self.folder, &[])
    }

    /// With the user's own files as well.
    pub(super) fn of_user(&self) -> Result<Settings> {
        self.show(&self.folder, &self.user_files)
    }

    /// Which of setup's settings the user's own files would override.
    pub(super) fn overridden(&self) -> Result<Vec<&'static str>> {
        let marks = [(SUBSTITUTERS, "dummy://"), (KEYS, "mark"), (NEGATIVE_TTL, "0"), (FALLBACK, "true")];
        let folder =
            readable_conf(&String::from_iter(marks.map(|(name, mark)| format!("{name} = {mark}\n"))))?;
        let found = self.show(folder.path(), &self.user_files)?;
        let stands =
            |name, mark| found.get(name) == mark || (name == KEYS && found.list(name).contains(&mark));
        Ok(marks.into_iter().filter(|(name, mark)| !stands(*name, *mark)).map(|(name, _)| name).collect())
    }

    /// Whether the settings let Nix substitute. On a machine without a network, Nix prints that they
    /// do not, unless a user's file sets it. So each file is given as a user's, above one that does.
    pub(super) fn substitutes(&self) -> Result<bool> {
        let default = readable_conf("substitute = true\n")?;
        let below = [self.folder.join("nix.conf"), default.path().join("nix.conf")];
        Ok(self.show(default.path(), &[&self.user_files[..], &below].concat())?.get("substitute") != "false")
    }

    /// Fails unless the user can open a store.
    pub(super) fn ping(&self, store: &str) -> Result<()> {
        self.owner.actor.run(self.nix().args(["store", "ping", "--store", store])).map(drop)
    }

    fn show(&self, folder: &Path, user_files: &[PathBuf]) -> Result<Settings> {
        let mut nix = self.nix();
        let user_files =
            env::join_paths(user_files.iter().map(PathBuf::as_path).chain([Path::new("/dev/null")]))?;
        nix.env("NIX_CONF_DIR", folder).env("NIX_USER_CONF_FILES", user_files).env_remove("NIX_CONFIG");
        let printed = self.owner.actor.run(nix.arg("show-config")).context("Nix cannot read its settings")?;
        let pairs = printed.lines().filter_map(|line| line.split_once(" ="));
        Ok(Settings(pairs.map(|(name, value)| (name.to_owned(), value.trim().to_owned())).collect()))
    }

    fn nix(&self) -> Command {
        let mut nix = self.owner.actor.command("nix");
        nix.env("PATH", &self.search_path).args(["--extra-experimental-features", "nix-command"]);
        nix
    }
}

impl Settings {
    pub(super) fn all(&self) -> &BTreeMap<String, String> {
        &self.0
    }

    pub(super) fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub(super) fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).split_whitespace().collect()
    }
}

/// Whether this user's settings really have `substitute = false`, which is also Nix's guess offline.
pub(crate) fn forbid_substitution() -> bool {
    let in_variable =
        env::var("NIX_CONFIG").is_ok_and(|text| text.replace(' ', "").contains("substitute=false"));
    let in_files = || Installed::find(&Account::find()?, None)?.substitutes();
    in_variable || !in_files().unwrap_or(false)
}

/// The machine's settings, if a daemon serves this store and does not trust this user with their own.
pub(crate) fn of_distrustful_daemon(store: &str) -> Option<BTreeMap<String, String>> {
    let owner = Account::find().ok()?;
    let machine = Installed::find(&owner, None).ok()?.of_machine().ok()?;
    (owner.has_daemon(store) && !owner.is_among(&machine.list("trusted-users"))).then_some(machine.0)
}

/// Whether this user reaches a store through a daemon.
pub(crate) fn is_through_daemon(store: &str) -> bool {
    Account::find().is_ok_and(|owner| owner.has_daemon(store))
}

/// A folder with a `nix.conf`, which the user can read also if root makes it.
fn readable_conf(text: &str) -> Result<tempfile::TempDir> {
    let make = || {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("nix.conf");
        fs::write(&file, text)?;
        fs::set_permissions(file, Permissions::from_mode(0o644))?;
        fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).map(|()| folder)
    };
    make().context("cannot write a temporary file")
}
