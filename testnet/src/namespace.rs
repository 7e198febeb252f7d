//! Private networks and mounts. They hang off a user namespace, so they need no root, and
//! nothing in them has a route to the machine's own network.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{Must, Ran, Running, run, wait_until};

/// Namespaces that last until this is dropped and what runs in them has ended.
#[derive(Debug)]
pub struct Namespace {
    holder: Running,
    /// The `nsenter` flag for what this has of its own, besides its users.
    kind: &'static str,
    address: Option<Ipv4Addr>,
    /// The file that its ordinary user sees as `/etc/passwd`.
    accounts: Option<PathBuf>,
}

impl Namespace {
    /// Private mounts, with an empty disk of `bytes` at `folder`.
    pub fn with_disk(folder: &Path, bytes: u64) -> Self {
        fs::create_dir_all(folder).must("make a mount point");
        let namespace = Self::hold(Command::new("unshare").arg("--map-root-user"), "--mount");
        namespace.shell(&format!("mount -t tmpfs -o size={bytes} tmpfs '{}'", folder.display())).ok();
        namespace
    }

    /// A private network that holds only a bridge, for [`Namespace::host`]s to join.
    pub fn switch() -> Self {
        let switch = Self::hold(Command::new("unshare").arg("--map-root-user"), "--net");
        switch.shell("ip link add switch type bridge && ip link set switch up").ok();
        switch
    }

    /// A host on this switch, at an address from the range that is set aside for documentation.
    pub fn host(&self, number: u8) -> Self {
        let address = Ipv4Addr::new(192, 0, 2, number);
        let mut host = Self::hold(Command::new("nsenter").args(self.entry()).arg("unshare"), "--net");
        host.address = Some(address);
        let (port, pid) = (format!("port{number}"), host.holder.pid());
        self.shell(&format!("ip link add {port} type veth peer name eth0 netns {pid}")).ok();
        self.shell(&format!("ip link set {port} master switch up")).ok();
        host.shell(&format!(
            "ip link set lo up && ip address add {address}/24 dev eth0 && ip link set eth0 up"
        ))
        .ok();
        host
    }

    /// Gives its ordinary user the name `user` and a new home folder, without which ssh does not run.
    #[must_use]
    pub fn with_account(self, home: &Path) -> Self {
        let line = format!("user:x:1000:1000::{}:/bin/sh\n", home.display());
        fs::create_dir_all(home).and_then(|()| fs::write(home.join("passwd"), line)).must("make an account");
        Self { accounts: Some(home.join("passwd")), ..self }
    }

    /// Has nftables on this host drop every packet to and from `others`.
    pub fn cut_off(&self, others: &[&Self]) {
        let addresses: Vec<_> =
            others.iter().filter_map(|other| other.address).map(|it| it.to_string()).collect();
        let addresses = addresses.join(", ");
        self.shell(&format!(
            "nft -f - <<END
            table ip partition {{
                chain input {{ type filter hook input priority 0; ip saddr {{ {addresses} }} counter drop; }}
                chain output {{ type filter hook output priority 0; ip daddr {{ {addresses} }} counter drop; }}
            }}\nEND"
        ))
        .ok();
    }

    /// Undoes [`Namespace::cut_off`].
    pub fn heal(&self) {
        self.shell("nft delete table ip partition").ok();
    }

    /// A command whose arguments run as this namespace's root.
    pub fn command(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.args(self.entry());
        command
    }

    /// Runs a shell script as this namespace's root.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Ran {
        run(self.command().args(["sh", "-ec", &format!("PATH=$PATH:/usr/sbin; {script}")]))
    }

    pub(crate) fn address(&self) -> Option<Ipv4Addr> {
        self.address
    }

    /// The words before a command that is to run inside. It runs as an ordinary user, because a
    /// Nix that takes itself for root asks for rights that this root does not have.
    pub(crate) fn wrapper(&self) -> Vec<String> {
        let unprivileged = ["unshare", "--map-user=1000", "--map-group=1000"].map(String::from);
        let bind = r#"mount --bind "$0" /etc/passwd && exec "$@""#;
        let with_file = |file: &PathBuf| {
            ["unshare", "--mount", "sh", "-c", bind, &file.to_string_lossy()].map(String::from)
        };
        let accounts = self.accounts.iter().flat_map(with_file);
        ["nsenter".into()].into_iter().chain(self.entry()).chain(accounts).chain(unprivileged).collect()
    }

    /// The words before a machine's command that put it on this network. Real root keeps its own users.
    pub(crate) fn network_entry(&self) -> Vec<String> {
        let [target, user, credentials, kind] = self.entry();
        let users = (!rustix::process::geteuid().is_root()).then_some([user, credentials]);
        [target, kind].into_iter().chain(users.into_iter().flatten()).collect()
    }

    fn entry(&self) -> [String; 4] {
        let target = format!("--target={}", self.holder.pid());
        [&target, "--user", "--preserve-credentials", self.kind].map(String::from)
    }

    fn hold(unshare: &mut Command, kind: &'static str) -> Self {
        // The sleep is bounded so that a test run that is killed leaves nothing for long.
        let mut holder = Running::start(unshare.args([kind, "sh", "-c", "echo ready >&2; exec sleep 3600"]));
        // Entering too early would enter the machine's own namespaces.
        wait_until("a namespace is made", || {
            assert!(!holder.has_ended(), "could not make a namespace: {}", holder.stderr());
            holder.stderr().contains("ready")
        });
        Self { holder, kind, address: None, accounts: None }
    }
}
