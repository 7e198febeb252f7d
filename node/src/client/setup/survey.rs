//! Finding out what setup would have to do. Nothing here changes anything.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{PublicKey, nix::STORE_DIR};

use super::{
    Choices,
    account::Account,
    caches::{self, Found, Sorted, Voter},
    new_home,
    nix_settings::{Installed, KEYS, SUBSTITUTERS, Settings},
    own_keys,
    record::Record,
    systemd::{Service, UNIT},
};
use crate::{
    client::Client,
    home::{Home, Init},
    verdicts::TrustReport,
};

/// A machine as setup found it.
#[derive(Debug)]
pub struct Setup {
    /// The keys of Nix's that would gain a vote.
    pub voters: Vec<Voter>,
    /// What the user should read before agreeing.
    pub warnings: Vec<String>,
    pub(super) owner: Account,
    pub(super) home: Home,
    pub(super) record: Record,
    pub(super) program: PathBuf,
    pub(super) nix: Installed,
    pub(super) has_daemon: bool,
    /// The home to make, unless it exists.
    pub(super) init: Option<Init>,
    /// The node's binary cache.
    pub(super) url: String,
    pub(super) caches: Sorted,
    /// The file that counts for the store, then the user's own if that would override it.
    pub(super) confs: Vec<Conf>,
    /// `None` for a detached process.
    pub(super) service: Option<Service>,
}

/// A `nix.conf` that must lead to the node.
#[derive(Debug)]
pub(super) struct Conf {
    pub file: PathBuf,
    pub as_root: bool,
    /// What Nix has once it has read this file.
    pub settings: Settings,
    /// The settings to write, if not all.
    pub only: Option<Vec<&'static str>>,
}

impl Setup {
    /// Looks at Nix's settings, its caches, systemd and the home, which need not exist.
    pub fn survey(home: &Home, choices: &Choices) -> Result<Self> {
        let owner = Account::find()?;
        let home = owner.home(home)?;
        let record = Record::read(&home)?;
        let nix = Installed::find(&owner, record.search_path.as_deref())?;
        let (of_machine, of_user) = (nix.of_machine()?, nix.of_user()?);
        let (init, store, mut http) = match home.expect_made() {
            Ok(()) => home.config().map(|config| (None, config.nix.store, config.http.listen))?,
            Err(_) => new_home::choose(choices, &of_user)
                .map(|(init, http)| (Some(init.clone()), init.nix_store, http))?,
        };
        if http.ip().is_unspecified() {
            http.set_ip([127, 0, 0, 1].into());
        }
        let store = store.unwrap_or(of_user.get("store").to_owned());
        let has_daemon = owner.has_daemon(&store);
        if has_daemon {
            nix.ping(if store.starts_with("unix://") { &store } else { "daemon" }).with_context(|| {
                format!(
                    "{} cannot use the Nix daemon (is it running? Debian's needs the group nix-users)",
                    owner.name
                )
            })?;
        }
        let mut setup = Self {
            voters: Vec::new(),
            warnings: Vec::new(),
            program: env::current_exe().context("cannot find this program's own path")?,
            url: format!("http://{http}"),
            caches: Sorted::default(),
            confs: Vec::new(),
            service: None,
            owner,
            home,
            record,
            nix,
            has_daemon,
            init,
        };
        setup.sort_caches(&of_machine, &of_user, &store)?;
        setup.warn(choices, if has_daemon { &of_machine } else { &of_user });
        setup.choose_confs(of_machine, of_user)?;
        setup.choose_service(choices)?;
        Ok(setup)
    }

    /// The home. Under `sudo` it is the caller's.
    pub fn home(&self) -> &Home {
        &self.home
    }

    fn sort_caches(&mut self, of_machine: &Settings, of_user: &Settings, store: &str) -> Result<()> {
        let trust = self.init.is_none().then(|| TrustReport::of_policy(self.home.policy()?)).transpose()?;
        let known = trust.map(|trust| trust.caches).unwrap_or_default();
        let own_key = self.cache_key()?.map(|key| key.to_string());
        let (mut urls, mut keys) = in_force(&self.owner, self.has_daemon, of_machine, of_user);
        urls.retain(|url| !self.is_node(url));
        keys.retain(|key| Some(*key) != own_key.as_deref());
        let netrc = fs::read_to_string(of_machine.get("netrc-file")).unwrap_or_default();
        let earlier = self.record.edited.iter().flat_map(|edited| &edited.lines);
        let found = Found {
            urls,
            keys,
            known: known.iter().map(|cache| cache.url.as_str()).collect(),
            netrc: netrc.split_whitespace().collect(),
            left: earlier.flat_map(|line| line.split_whitespace()).collect(),
        };
        self.caches = found.sort(of_machine, |key| own_keys::may_vote(key, of_machine, store));

        self.warnings.append(&mut self.caches.warnings);
        self.voters = std::mem::take(&mut self.caches.voters);
        for voter in &mut self.voters {
            let rows = Vec::from_iter(known.iter().filter(|cache| cache.key.id() == voter.key.id()));
            voter.urls.retain(|url| rows.iter().all(|row| row.url != *url));
            voter.operator = rows.first().map(|row| row.operator.clone());
        }
        self.voters.retain(|voter| !voter.urls.is_empty());
        if self.voters.is_empty() && known.is_empty() && !self.record.finished {
            self.warnings.push(
                "Nix has no cache that the node can use, so the node has nothing to serve yet; \
                 add one with `attest trust cache URL KEY`, or give `attest join` a builder's pairing code"
                    .into(),
            );
        }
        Ok(())
    }

    fn warn(&mut self, choices: &Choices, settings: &Settings) {
        let mut warn = |holds: bool, text: &str| self.warnings.extend(holds.then(|| text.to_owned()));
        let Choices { name, nix_store, http_port, peer_port, .. } = choices;
        let chose = name.is_some() || nix_store.is_some() || http_port.is_some() || peer_port.is_some();
        warn(
            chose && self.init.is_none() && !self.record.finished,
            "the home exists, and keeps its name, store and ports",
        );
        warn(
            env::var("NIX_CONFIG").is_ok_and(|text| text.contains(SUBSTITUTERS)),
            "NIX_CONFIG sets substituters, which lets Nix pass the node by; take that out of your environment",
        );
        warn(
            self.has_daemon && self.nix.is_redirected(),
            "NIX_CONF_DIR is set, so the nix.conf there is edited; that counts only if the Nix daemon reads it too",
        );
        warn(
            settings.get("sandbox") == "false",
            "Nix's sandbox is off; the node attests nothing until nix.conf has `sandbox = true`",
        );
        warn(
            settings.get("require-sigs") == "false",
            "Nix takes unsigned paths now; the node serves only signed ones",
        );
        warn(
            self.nix.substitutes().is_ok_and(|does| !does),
            "Nix's settings have `substitute = false`, so it will not ask the node either",
        );
        warn(
            self.program.starts_with(STORE_DIR),
            "the node runs this attest from the Nix store; keep it in a profile, and run setup again after an upgrade",
        );
    }

    fn choose_service(&mut self, choices: &Choices) -> Result<()> {
        let has_root = self.owner.uid == 0
            || rustix::process::geteuid().is_root()
            || self.confs.iter().any(|conf| conf.as_root);
        let fitting = if has_root { Service::System } else { Service::User };
        let wanted = self.record.service.or((!choices.no_service).then_some(fitting));
        self.service = wanted.filter(|service| service.is_available(&self.owner));
        let Some(service) = self.service.filter(|_| self.record.service.is_none()) else { return Ok(()) };
        let packaged =
            ["/usr/lib/systemd/system", "/lib/systemd/system"].map(|folder| Path::new(folder).join(UNIT));
        let mut files =
            [service.file(&self.owner)].into_iter().chain(packaged.into_iter().filter(|_| has_root));
        if let Some(file) = files.find(|file| file.symlink_metadata().is_ok()) {
            bail!("{} exists, and setup replaces nothing; remove it, or pass --no-service", file.display());
        }
        ensure!(
            !self.is_running() || self.record.process.as_ref().is_some_and(|process| process.is_running()),
            "a node is already running on {}; stop it so that a service can take over, or pass --no-service",
            self.home.path().display()
        );
        Ok(())
    }

    pub(super) fn is_running(&self) -> bool {
        Client::new(self.home.clone()).expect_running().is_ok()
    }

    pub(super) fn is_node(&self, url: &str) -> bool {
        caches::base(url).replacen("//localhost:", "//127.0.0.1:", 1) == self.url
    }

    /// The key with which the node signs for Nix, once there is a home.
    pub(super) fn cache_key(&self) -> Result<Option<PublicKey>> {
        self.init.is_none().then(|| Ok(self.home.identity()?.cache_key)).transpose()
    }
}

/// The substituters and keys that count. A daemon ignores those of a user whom it does not trust,
/// and the node must not give them to the whole machine.
pub(super) fn in_force<'a>(
    owner: &Account,
    has_daemon: bool,
    of_machine: &'a Settings,
    of_user: &'a Settings,
) -> (Vec<&'a str>, Vec<&'a str>) {
    let is_trusted = !has_daemon || owner.is_among(&of_machine.list("trusted-users"));
    let allowed = Vec::from_iter(of_machine.list("trusted-substituters").into_iter().map(caches::base));
    let merged = |name| {
        let mut list = Vec::new();
        let users =
            of_user.list(name).into_iter().filter(|it| is_trusted || allowed.contains(&caches::base(it)));
        for item in of_machine.list(name).into_iter().chain(users) {
            list.extend((!list.contains(&item)).then_some(item));
        }
        list
    };
    (merged(SUBSTITUTERS), merged(KEYS))
}
