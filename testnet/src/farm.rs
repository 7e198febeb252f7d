//! A builder and the machines of its farm, each on a host of its own. A machine has only Nix and sshd.

use std::{
    env::consts::ARCH,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{Must, Namespace, Net, NixVersion, Node, Running, Store, run, server, wait_until};

/// A private network, with the key by which its builder logs in.
pub struct Farm<'a> {
    net: &'a Net,
    switch: Namespace,
    host: Namespace,
    key: PathBuf,
}

/// One machine. Dropping it ends all that runs there.
pub struct FarmMachine {
    sshd: Option<Running>,
    /// Its Nix.
    pub store: Store,
    /// The folder that its builds see at `/meeting`.
    pub meeting: PathBuf,
    host: Namespace,
    key: PathBuf,
}

impl<'a> Farm<'a> {
    /// It has no machine yet.
    pub fn new(net: &'a Net) -> Self {
        let (switch, home) = (Namespace::switch(), net.path().join("operator"));
        let host = switch.host(1).with_account(&home);
        Self { net, switch, host, key: new_key(&home.join("key")) }
    }

    /// A machine at the address that ends in `number`, from 2 up.
    pub fn machine(&self, number: u8, nix: NixVersion) -> FarmMachine {
        let store = self.net.store_with(&format!("machine{number}"), nix);
        let host = self.switch.host(number).with_account(store.folder());
        new_key(&store.folder().join("host_key"));
        let mut machine =
            FarmMachine { sshd: None, meeting: store.meeting(), store, host, key: self.key.clone() };
        machine.start();
        machine
    }

    /// A builder that counts its own vote and has these lines in its list of machines. It is not started.
    pub fn builder(&self, name: &str, nix: NixVersion, lines: &[String]) -> Node {
        let node = self.net.node(name).builder().nix(nix).inside(&self.host).init();
        node.trust(node.key());
        node.quorum(1);
        fs::write(node.home().join("machines"), lines.join("\n")).must("list the machines");
        node.set("builder.machines", "machines");
        node
    }
}

impl FarmMachine {
    /// Its line in a list of machines, with so many slots and these features.
    pub fn line(&self, slots: usize, features: &str) -> String {
        let public = self.store.folder().join("host_key.pub");
        let host_key = run(Command::new("base64").arg("-w0").arg(public)).ok().text();
        format!("{} {ARCH}-linux {} {slots} 1 {features} - {host_key}", self.uri(), self.key.display())
    }

    /// The first field of that.
    pub fn uri(&self) -> String {
        format!("ssh-ng://user@{}", self.host.address().must("find a machine's address"))
    }

    /// Cuts its power: nothing more comes from it, not even the end of a connection.
    pub fn kill(&mut self) {
        self.host.shell("ip link set eth0 down").ok();
        self.sshd = None;
    }

    /// Starts it, also after [`Self::kill`].
    pub fn start(&mut self) {
        self.host.shell("ip link set eth0 up && echo 0 > /proc/sys/net/ipv4/ip_unprivileged_port_start").ok();
        let (folder, mut variables) = (self.store.folder(), self.store.command("sshd"));
        variables.env("NIX_REMOTE", self.store.uri());
        let variables = variables
            .get_envs()
            .filter_map(|(name, value)| Some(format!("\"{}={}\"", name.display(), value?.display())));
        let (host_key, keys) =
            (format!("{}/host_key", folder.display()), format!("{}.pub", self.key.display()));
        let (sshd, config) = sshd(folder, &host_key, &keys, &Vec::from_iter(variables).join(" "));
        fs::write(folder.join("sshd_config"), config).must("write sshd_config");
        // In a process namespace, so that the end of sshd is the end of all that it started.
        let words = self.host.wrapper();
        let mut command = self.store.command(&words[0]);
        command.args(&words[1..]).args(["--pid", "--kill-child", "--mount-proc"]).arg(sshd);
        let mut process = Running::start(command.args(["-D", "-e", "-f"]).arg(folder.join("sshd_config")));
        wait_until("sshd listens", || {
            assert!(!process.has_ended(), "sshd ended: {}", process.stderr());
            process.stderr().contains("Server listening")
        });
        self.sshd = Some(process);
    }
}

/// Makes an SSH key, whose public half is beside it.
pub fn new_key(file: &Path) -> PathBuf {
    run(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(file)).ok();
    file.to_owned()
}

/// Copies sshd into a folder, since another user may not reach the checkout. Returns it, with settings under which
/// an ordinary user can run it.
pub fn sshd(folder: &Path, host_key: &str, authorized_keys: &str, variables: &str) -> (PathBuf, String) {
    let original = PathBuf::from(server("sshd").get_program());
    let copy = |file: &Path| _ = run(Command::new("install").arg(file).arg(folder)).ok();
    copy(&original);
    let mut settings = format!(
        "HostKey {host_key}\nAuthorizedKeysFile {authorized_keys}\nPidFile none\nStrictModes no\nUsePAM no\n\
         PasswordAuthentication no\nKbdInteractiveAuthentication no\nAddressFamily inet\nSetEnv {variables}\n"
    );
    // From OpenSSH 9.8 on, sshd has helpers.
    for (setting, name) in [("SshdSessionPath", "sshd-session"), ("SshdAuthPath", "sshd-auth")] {
        let helper = original.with_file_name("../lib/openssh").join(name);
        if helper.exists() {
            copy(&helper);
            settings += &format!("{setting} {}\n", folder.join(name).display());
        }
    }
    (folder.join("sshd"), settings)
}
