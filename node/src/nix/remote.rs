//! One SSH connection to another machine's Nix.
//!
//! Paths travel through Nix's own `ssh-ng://` store. That carries none of the client's settings, so it could
//! not keep the machine from substituting, from passing a build on, or from leaving the sandbox. The build is
//! therefore a plain `nix-store --realise` over ssh, whose log is read as a local one is. So are the questions
//! about many paths, which the store would ask one round trip at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use attest_protocol::{
    nix::{PathInfo, StorePath},
    text,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    Mode, Nix, Ran,
    evaluate::in_background,
    printed, probe,
    process::{Tail, cause},
};
use crate::{
    base::{
        files::{Scratch, quote},
        limits::PATIENCE,
    },
    home::Machine,
};

/// The options of an ssh that uses the open connection or fails. The socket is named from the current
/// folder, since a socket's path is short and Nix splits these at spaces.
pub(super) const OVER_THE_CONNECTION: &str = "-F /dev/null -o ControlPath=./socket -o ProxyCommand=false";
/// A machine that stops answering is given up after 20 s.
const OPTIONS: [&str; 6] = [
    "BatchMode=yes",
    "ConnectTimeout=10",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=3",
    "ControlPersist=no",
    "ControlPath=./socket",
];
const READY: &str = "attest-ready";
/// Runs for as long as the connection is open, also if the node is killed, and then removes its folder.
const HELLO: &str = r#"work=$(mktemp -d "${TMPDIR:-/var/tmp}/attest.XXXXXX") || exit
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
daemon=$(command -v nix-daemon) || { echo "it has no nix-daemon on the PATH; name one with ?remote-program=" >&2; exit 1; }
echo "attest-ready|$work|$daemon|$(uname)|$(nix-store --version)"
cat >/dev/null"#;

pub(crate) struct Remote {
    /// What `nix --version` says there.
    pub version: String,
    /// It only makes the lines of commands that run there.
    main: Nix,
    machine: Machine,
    master: Child,
    here: Scratch,
    there: PathBuf,
    daemon: String,
    /// Whether commands go to a private store there, in place of the machine's own.
    is_private: bool,
}

impl Remote {
    /// Connects, and makes sure that builds there run in the sandbox.
    pub(crate) fn connect(nix: &Nix, machine: &Machine, scratch: &Path) -> Result<Self> {
        let here = Scratch::new(scratch)?;
        let mut master = master(machine, here.path())?;
        let (stdout, stderr) = (master.stdout.take(), master.stderr.take());
        let greeting = in_background(move || {
            let mut lines = BufReader::new(stdout?.take(1 << 16)).lines().map_while(Result::ok);
            // The rest is read too, since a closed pipe would end the script.
            let greeting = lines.find(|line| line.starts_with(READY));
            std::thread::spawn(move || lines.count());
            greeting
        });
        let said = in_background(move || {
            let mut tail = Tail::new(2048);
            stderr.map(|mut stderr| io::copy(&mut stderr, &mut tail));
            tail.into_text()
        });
        let main = Nix { uri: machine.store.clone(), options: Vec::new(), cores: None, ..nix.clone() };
        let (version, there, daemon) = Default::default();
        let mut remote =
            Self { version, main, machine: machine.clone(), master, here, there, daemon, is_private: false };
        let greeting = greeting
            .recv_timeout(PATIENCE)
            .map_err(|_| anyhow!("it runs no command; the user there needs a shell"))?;
        let [_, there, daemon, kernel, version] =
            Vec::from_iter(greeting.iter().flat_map(|it| it.split('|')))[..]
        else {
            bail!(refusal(&said.recv_timeout(PATIENCE).unwrap_or_default()));
        };
        (remote.there, remote.daemon, remote.version) =
            (there.into(), daemon.to_owned(), printed::version(version));
        remote.check_sandbox(kernel).map(|()| remote)
    }

    /// Whether the connection still answers.
    pub(crate) fn is_alive(&mut self) -> bool {
        !self.has_ended() && self.main.output(&mut self.ssh("true")).is_ok()
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        !matches!(self.master.try_wait(), Ok(None))
    }

    /// Has `work` use an empty store there, which is then removed.
    pub(crate) fn privately<T>(&mut self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let folder = quote(&self.there.join("store").to_string_lossy());
        let clear = format!("chmod -R u+w {folder} 2>/dev/null; rm -rf {folder} && mkdir -p {folder}/builds");
        self.main.output(&mut self.ssh(&clear))?;
        self.is_private = true;
        let outcome = work(self);
        self.is_private = false;
        drop(self.main.output(&mut self.ssh(&clear)));
        outcome
    }

    /// The store there, as Nix reaches it.
    pub(crate) fn store(&self) -> Nix {
        let program = self.machine.program.as_ref().unwrap_or(&self.daemon);
        let parameters = [("remote-program", Some(program.clone())), ("remote-store", self.lines().uri)];
        let pair = |(name, value): (&str, Option<String>)| {
            Some(format!("{name}={}", utf8_percent_encode(&value?, NON_ALPHANUMERIC)))
        };
        let query = Vec::from_iter(parameters.into_iter().filter_map(pair)).join("&");
        let (uri, connection) =
            (Some(format!("ssh-ng://machine?{query}")), Some(self.here.path().to_owned()));
        Nix { uri, connection, ..self.main.clone() }
    }

    pub(crate) fn missing(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        printed::paths(&self.over_paths(&["--check-validity", "--print-invalid"], paths)?)
    }

    pub(crate) fn infos(&self, paths: &[StorePath]) -> Result<BTreeMap<StorePath, PathInfo>> {
        printed::registrations(&self.over_paths(&["--dump-db"], paths)?)
            .context("cannot read what its Nix has registered")
    }

    /// Builds there. The outputs have a root until the next build. `tapped` hears the log.
    pub(crate) fn realise(
        &self,
        tapped: &Nix,
        drv: &StorePath,
        mode: Mode,
        timeout: Duration,
    ) -> Result<Ran> {
        let link = self.there.join("result");
        let build = line(&self.lines().to_realise(&[(drv.clone(), Vec::new())], mode, &link, timeout));
        // Without a terminal, nothing else would tell Nix that the node has hung up. It may miss
        // the signal, as [`super::children`] describes.
        let script = format!(
            "rm -f {}*; exec 3<&0; {build} </dev/null & build=$!
(cat <&3; while kill $build && sleep 2; do pkill -KILL -P $build; done) >/dev/null 2>&1 & guard=$!
wait $build; status=$?; kill $guard; exit $status",
            quote(&link.to_string_lossy())
        );
        tapped.watch(self.ssh(&script).stdin(Stdio::piped()))
    }

    /// Writes the NAR of a path there, of at most `limit` bytes, to a file here.
    pub(crate) fn download(&self, path: &StorePath, to: &Path, limit: u64) -> Result<()> {
        let (mut command, said) = (self.store().command("nix"), self.here.path().join("said"));
        command.args(["store", "dump-path", &path.to_string()]).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut file = File::create(to).context("cannot write to the spool")?;
        let mut child = self.main.spawn(command.stderr(File::create(&said)?))?;
        let copied =
            child.stdout.take().map(|nar| io::copy(&mut nar.take(limit.saturating_add(1)), &mut file));
        let status = self.main.wait(child)?;
        let copied = copied.transpose().context("cannot write to the spool")?;
        ensure!(copied <= Some(limit), "{path} is over the limit `limits.nar_size`");
        ensure!(status.success(), "cannot fetch {path}: {}", cause(&fs::read_to_string(said)?, status));
        Ok(())
    }

    fn check_sandbox(&self, kernel: &str) -> Result<()> {
        // macOS has no namespaces. Its sandbox hides files.
        let test = if kernel == "Darwin" { "[ -d /Applications ]" } else { "[ $$ != 1 ]" };
        let mut instantiate = self.lines().command("nix-instantiate");
        instantiate.args(["--expr", &probe::expression(&probe::outside_if(test))?]);
        let drvs: Vec<_> = printed::paths(&self.main.output(&mut self.ssh(&line(&instantiate)))?)?;
        let drv = drvs.first().context("its Nix gave no derivation")?;
        probe::expect_sandbox(self.realise(&self.main, drv, Mode::Build, Duration::from_secs(60))?)
    }

    fn over_paths(&self, flags: &[&str], paths: &[StorePath]) -> Result<String> {
        if paths.is_empty() {
            return Ok(String::new());
        }
        let list = self.here.path().join("paths");
        fs::write(&list, String::from_iter(paths.iter().map(|path| format!("{path}\n"))))?;
        let script = format!("xargs {}", line(self.lines().command("nix-store").args(flags)));
        self.main.output_from(&mut self.ssh(&script), File::open(list)?.into())
    }

    fn lines(&self) -> Nix {
        if self.is_private { self.main.private(&self.there.join("store")) } else { self.main.clone() }
    }

    fn ssh(&self, script: &str) -> Command {
        let mut ssh = Command::new("ssh");
        ssh.current_dir(self.here.path()).args(OVER_THE_CONNECTION.split(' '));
        ssh.args(["machine", "--", &in_shell(&self.machine, script)]);
        ssh
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        drop(self.master.kill().and_then(|()| self.master.wait()));
    }
}

/// It takes the user's own settings for ssh, and `NIX_SSHOPTS`, as Nix would.
fn master(machine: &Machine, folder: &Path) -> Result<Child> {
    let mut ssh = Command::new("ssh");
    ssh.current_dir(folder)
        .args(["-M", "-T", "-x", "-a"])
        .args(OPTIONS.iter().flat_map(|option| ["-o", option]));
    if let Some(key) = &machine.key {
        File::open(key).with_context(|| format!("cannot read its SSH key {}", key.display()))?;
        ssh.args(["-o", "IdentitiesOnly=yes", "-i"]).arg(key);
    }
    if let Some(key) = &machine.host_key {
        fs::write(folder.join("known_hosts"), format!("machine {key}\n"))?;
        let options =
            ["UserKnownHostsFile=./known_hosts", "HostKeyAlias=machine", "StrictHostKeyChecking=yes"];
        ssh.args(options.iter().flat_map(|option| ["-o", option]));
    }
    ssh.args(machine.port.iter().flat_map(|port| ["-p".to_owned(), port.to_string()]));
    ssh.args(machine.compress.then_some("-C"))
        .args(env::var("NIX_SSHOPTS").unwrap_or_default().split_whitespace());
    ssh.args(["--", &machine.login, &in_shell(machine, HELLO)]);
    let started = ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    started.context("cannot start `ssh`; install OpenSSH's client")
}

/// Why ssh ended, with what to do about it.
fn refusal(said: &str) -> String {
    let last = text::one_line(said.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("ssh ended"));
    let (what, advice) = match () {
        () if said.contains("UNPROTECTED PRIVATE KEY") => {
            ("others can read the SSH key", "run `chmod 600` on it")
        }
        () if said.contains("Permission denied (") => (
            "it refuses the SSH key",
            "add the public key to authorized_keys there, and use one without a passphrase",
        ),
        () if said.contains("Host key verification failed") => (
            "its host key is unknown or has changed",
            "give it as field 8, from `base64 -w0 /etc/ssh/ssh_host_ed25519_key.pub` there",
        ),
        () => return last,
    };
    format!("{what} ({}); {advice}", last.trim_end_matches('.'))
}

/// A script for `sh`, whatever the user's shell is. A shell that is not interactive may lack Nix's folder.
fn in_shell(machine: &Machine, script: &str) -> String {
    let program =
        machine.program.iter().flat_map(|words| words.split(' ')).rfind(|word| word.starts_with('/'));
    let first = program.and_then(|it| it.rsplit_once('/')).map(|(folder, _)| format!("{}:", quote(folder)));
    let path = format!("PATH={}$PATH:/nix/var/nix/profiles/default/bin", first.unwrap_or_default());
    format!("sh -c {}", quote(&format!("{path}; {script}")))
}

fn line(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    Vec::from_iter(words.map(|word| quote(&word.to_string_lossy()))).join(" ")
}
