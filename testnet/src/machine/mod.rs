//! A machine as a user has it: Nix 2.34 behind a real daemon with build users, the store at
//! `/nix/store`, and an unprivileged user.
//!
//! It has its own files and processes. Of the real machine it sees `/usr`, read-only, the folder of
//! its [`Net`] under the same path, and the network, so that a test's servers are in reach.
//!
//! Only root can have several users. For anyone else the daemon, the user and root are one user who
//! owns every file, and there is no systemd. The daemon still does not trust its clients.
//!
//! ```no_run
//! let net = attest_testnet::Net::new("target/debug/attest");
//! let machine = net.machine("laptop").boot();
//! let hello = net.sample("hello");
//! machine.build(&hello).ok();
//! machine.user(&format!("{}/bin/hello", hello.out)).ok();
//! machine.attest(&["init", "--name", "laptop"]).ok();
//! ```

mod cgroup;
mod files;

use std::{
    ffi::OsStr,
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use attest_protocol::text;
use rustix::process::{Pid, Signal, geteuid, kill_process};

use self::cgroup::Cgroup;
use crate::{Must, Namespace, Net, NixVersion, Package, Ran, Running, Store, run, wait_for, wait_until};

/// The name of the unprivileged user.
pub const USER: &str = "alice";
/// That user's `HOME`.
pub const HOME: &str = "/home/alice";
const UID: &str = "1000";
const PATH: &str = "/opt/nix/bin:/usr/local/bin:/usr/bin:/usr/sbin";

/// A machine that is yet to start.
#[derive(Debug)]
#[must_use = "call `boot`"]
pub struct MachineSpec<'a> {
    net: &'a Net,
    name: String,
    nix: NixVersion,
    systemd: bool,
    sudo: bool,
    own_network: bool,
    host: Vec<String>,
}

/// A running machine. Dropping it ends every process in it.
#[derive(Debug)]
pub struct Machine {
    holder: Option<Running>,
    /// Its first process, as the real machine numbers it.
    init: i32,
    root: PathBuf,
    cgroup: Option<Cgroup>,
    own_network: bool,
    /// The arguments with which `nsenter` reaches its network, if that is a namespace's.
    host: Vec<String>,
    /// Keeps the folder.
    _store: Store,
}

impl Net {
    /// Begins to describe a machine, whose host name is `name`.
    pub fn machine(&self, name: &str) -> MachineSpec<'_> {
        MachineSpec {
            net: self,
            name: name.to_owned(),
            nix: NixVersion::Current,
            systemd: false,
            sudo: false,
            own_network: false,
            host: Vec::new(),
        }
    }
}

impl MachineSpec<'_> {
    /// It has another Nix.
    pub fn nix(self, nix: NixVersion) -> Self {
        Self { nix, ..self }
    }

    /// The real systemd is its first process, and starts the daemon through a socket unit. See [`Machine::has_systemd`].
    pub fn systemd(self) -> Self {
        Self { systemd: true, ..self }
    }

    /// The user has a stand-in for `sudo`, which asks nothing and notes each call in `/var/log/sudo`.
    pub fn sudo(self) -> Self {
        Self { sudo: true, ..self }
    }

    /// It has a loopback of its own and no other network, so a node can listen where it does by default.
    pub fn own_network(self) -> Self {
        Self { own_network: true, ..self }
    }

    /// It is a host of a private network, so it can listen where it does by default and reach the other hosts.
    pub fn on(self, host: &Namespace) -> Self {
        Self { host: host.network_entry(), ..self }
    }

    /// Starts it, and waits until its daemon answers.
    #[track_caller]
    pub fn boot(self) -> Machine {
        let store = self.net.store_with(&self.name, self.nix);
        let root = store.folder().join("root");
        files::lay_out(&root, &store, self.sudo);
        fs::set_permissions(self.net.path(), fs::Permissions::from_mode(0o755)).must("open a folder");
        let cgroup = (self.systemd && has_users()).then(Cgroup::new).flatten();
        if !has_users() {
            eprintln!("note: the tests do not run as root, so {} has one user and no systemd", self.name);
        } else if self.systemd && cgroup.is_none() {
            eprintln!("note: there is no writable cgroup2, so {} has no systemd", self.name);
        }

        let nix = run(store.command("sh").args(["-c", "command -v nix"])).ok().text();
        let mut unshare = store.command(if self.host.is_empty() { "env" } else { "nsenter" });
        unshare.args(&self.host).arg("sh");
        unshare.args([
            "-ec",
            r#"[ -z "$CGROUP" ] || echo $$ > "$CGROUP/cgroup.procs"; exec unshare "$@""#,
            "sh",
        ]);
        unshare.args((!has_users()).then_some("--map-root-user"));
        unshare.args(["--mount", "--pid", "--uts", "--ipc", "--cgroup", "--kill-child"]);
        unshare
            .args(self.own_network.then_some("--net"))
            .env("OWN_NETWORK", if self.own_network { "1" } else { "" });
        unshare.args(["sh", "-ec", include_str!("boot.sh")]);
        unshare.env("ROOT", &root).env("NET", self.net.path()).env("ATTEST", &self.net.attest);
        unshare.env("NIX", Path::new(&nix).ancestors().nth(2).must("find Nix's folder"));
        unshare.env("NAME", &self.name).env("INNER_PATH", PATH);
        unshare.env("CGROUP", cgroup.as_ref().map_or(Path::new(""), Cgroup::path));
        unshare.env("AS_DAEMON", if has_users() { String::new() } else { as_user().join(" ") });

        let mut holder = Running::start(&mut unshare);
        // Entering too early would enter the real machine's files.
        let init = wait_for("a machine boots", || {
            assert!(!holder.has_ended(), "could not boot a machine: {}", holder.stderr());
            holder.stderr().lines().find_map(|line| line.strip_prefix("booted as ")?.parse().ok())
        });
        let machine = Machine {
            holder: Some(holder),
            init,
            root,
            cgroup,
            own_network: self.own_network,
            host: self.host,
            _store: store,
        };
        machine.await_daemon();
        machine
    }
}

impl Machine {
    /// Whether root, the user and the build users differ, which they do if the tests run as root.
    pub fn has_users(&self) -> bool {
        has_users()
    }

    /// Whether systemd was asked for and could be had.
    pub fn has_systemd(&self) -> bool {
        self.cgroup.is_some()
    }

    /// A command of the user, in their `HOME`. Dropping it as a [`Running`] is `kill -9`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.enter(USER, HOME);
        command.env("XDG_RUNTIME_DIR", format!("/run/user/{UID}"));
        command.args(as_user()).args(["setpriv", "--pdeathsig", "KILL"]).arg(program);
        command
    }

    /// A command of root.
    pub fn root_command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.enter("root", "/root");
        command.args(["setpriv", "--pdeathsig", "KILL"]).arg(program);
        command
    }

    /// Runs a shell script as the user.
    #[track_caller]
    pub fn user(&self, script: &str) -> Ran {
        run(self.command("sh").args(["-ec", script]))
    }

    /// Runs a shell script as root.
    #[track_caller]
    pub fn root(&self, script: &str) -> Ran {
        run(self.root_command("sh").args(["-ec", script]))
    }

    /// Runs `attest ARGS` as the user, with their default home.
    #[track_caller]
    pub fn attest(&self, args: &[&str]) -> Ran {
        run(self.command("attest").args(args))
    }

    /// Has the user run `attest setup --yes`, which needs [`MachineSpec::sudo`], and sees that the daemon
    /// knows of it. The ports are free ones, since all machines share one loopback.
    #[track_caller]
    pub fn set_up(&self) -> Ran {
        let ran = self.attest(&["setup", "--yes", "--http-port=0", "--peer-port=0"]);
        if ran.stderr.contains("Restart the Nix daemon") {
            self.restart_daemon();
        }
        ran
    }

    /// Has the user's Nix build or substitute a package.
    #[track_caller]
    pub fn build(&self, package: &Package) -> Ran {
        run(self.command("nix-build").args([&package.file, "-A", &package.attribute, "--no-out-link"]))
    }

    /// Has the user's Nix substitute a path, with building forbidden.
    #[track_caller]
    pub fn install(&self, path: &str) -> Ran {
        run(self.command("nix-store").args(["--realise", path, "--max-jobs", "0"]))
    }

    /// Where one of its files is on the real machine. `/run` and `/dev` are not there.
    pub fn real(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    /// Adds lines to `/etc/nix/nix.conf`, and restarts the daemon.
    #[track_caller]
    pub fn configure(&self, lines: &str) {
        let file = self.real("/etc/nix/nix.conf");
        let before = fs::read_to_string(&file).must("read nix.conf");
        fs::write(file, format!("{before}{lines}\n")).must("write nix.conf");
        self.restart_daemon();
    }

    /// Restarts the daemon, so that it reads `nix.conf` again.
    #[track_caller]
    pub fn restart_daemon(&self) {
        if self.has_systemd() {
            self.root("systemctl restart nix-daemon.service").ok();
        } else {
            self.root("read -r pid < /run/nix-daemon.pid; rm /nix/var/nix/daemon-socket/socket; kill $pid")
                .ok();
        }
        self.await_daemon();
    }

    #[track_caller]
    fn await_daemon(&self) {
        wait_until("the Nix daemon answers", || {
            self.user("test -S /nix/var/nix/daemon-socket/socket && nix store ping --store daemon").code
                == Some(0)
        });
    }

    fn enter(&self, user: &str, home: &str) -> Command {
        let mut command = Command::new("nsenter");
        if !self.host.is_empty() {
            command.args(&self.host).arg("nsenter");
        }
        command.env_clear().envs([("PATH", PATH), ("HOME", home), ("USER", user), ("LOGNAME", user)]);
        command.env("GC_INITIAL_HEAP_SIZE", "8M");
        if !has_users() {
            // Nix would find that it can write the store, and pass the daemon by.
            command.env("NIX_REMOTE", "daemon").args(["--user", "--preserve-credentials"]);
        }
        command.arg(format!("--target={}", self.init)).args(["--mount", "--pid", "--uts", "--ipc"]);
        command.args(self.own_network.then_some("--net")).args(["env", "-C", home]);
        command
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if thread::panicking() {
            for log in ["/var/log/system", &format!("{HOME}/.local/share/attest/node.log")] {
                let found = fs::read_to_string(self.real(log)).unwrap_or_default();
                eprintln!("--- the end of {log}\n{}", text::tail(&found, 6000));
            }
        }
        // While the holder runs, the id is still its child's. It ends after all else in the machine.
        if let Some(mut holder) = self.holder.take()
            && !holder.has_ended()
            && Pid::from_raw(self.init).is_some_and(|init| kill_process(init, Signal::KILL).is_ok())
        {
            drop(holder.finish());
        }
    }
}

fn has_users() -> bool {
    geteuid().is_root()
}

/// The words before a command that make it the user's.
fn as_user() -> &'static [&'static str] {
    if has_users() {
        &["setpriv", "--reuid", UID, "--regid", UID, "--init-groups"]
    } else {
        &["unshare", "--map-user", UID, "--map-group", UID]
    }
}
