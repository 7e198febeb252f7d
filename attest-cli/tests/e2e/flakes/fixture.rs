//! Flakes in local git repositories, and builders that may read them.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use attest_testnet::{Net, NixVersion, Node, Ran, Store, run};

/// What every evaluation of a fixture prints.
pub(super) const TRACE: &str = "the flake is being evaluated";

pub(super) fn system() -> String {
    format!("{}-linux", std::env::consts::ARCH)
}

/// A running user, and builders that let it name flakes on their disk.
pub(super) fn employing<const N: usize>(net: &Net, versions: [NixVersion; N]) -> (Node, [Node; N]) {
    let mut user = net.node("user").init();
    let builders = std::array::from_fn(|index| {
        let mut builder = net.node(["alice", "bob"][index]).builder().nix(versions[index]).init();
        user.employ(&builder);
        builder.attest(&["allow", user.key(), "--local-flakes"]).ok();
        builder.start();
        builder
    });
    user.quorum(N as u32);
    user.start();
    (user, builders)
}

#[track_caller]
pub(super) fn submit(user: &Node, target: &str) -> Ran {
    user.attest(&["submit", target, "--wait", "--timeout", "100s"])
}

pub(super) struct Flake {
    pub folder: String,
    pub rev: String,
}

impl Flake {
    /// A flake with `hello`, `tool`, `set.inner` among its legacy packages, and `more` packages.
    pub(super) fn new(net: &Net, name: &str, more: &str) -> Self {
        Self::with_inputs(net, name, "", more)
    }

    pub(super) fn with_inputs(net: &Net, name: &str, inputs: &str, more: &str) -> Self {
        let mut flake = Self { folder: net.path().join(name).display().to_string(), rev: String::new() };
        fs::create_dir_all(format!("{}/shell", flake.folder)).unwrap();
        fs::copy("/bin/busybox", format!("{}/shell/busybox", flake.folder)).unwrap();
        let system = system();
        let text = format!(
            r#"{{ {inputs} outputs = {{ self, ... }}@inputs: builtins.trace "{TRACE}" (let
              mk = name: description: script: derivation {{
                inherit name; system = "{system}"; builder = "${{./shell}}/busybox"; args = [ "sh" "-c" script ];
              }} // {{ meta = {{ inherit description; priority = 3; outputsToInstall = [ "out" ]; }}; }};
            in {{
              packages.{system} = {{
                hello = mk "hello" "Greets the World" "echo hello > $out";
                tool = mk "tool" "A useful thing" "echo ${{self.shortRev or "dirty"}} > $out";
                {more}
              }};
              legacyPackages.{system}.set.inner = mk "inner" "" "echo inner > $out";
            }}); }}"#
        );
        fs::write(format!("{}/flake.nix", flake.folder), text).unwrap();
        flake.git(&["init", "--initial-branch", "main"]);
        flake.commit();
        flake
    }

    pub(super) fn commit(&mut self) {
        self.git(&["add", "--all"]);
        self.git(&["-c", "user.name=a", "-c", "user.email=a@example.org", "commit", "--message", "more"]);
        self.rev = self.git(&["rev-parse", "HEAD"]);
    }

    pub(super) fn pinned(&self) -> String {
        format!("git+file://{}?rev={}", self.folder, self.rev)
    }

    pub(super) fn at(&self, attribute: &str) -> String {
        format!("{}#{attribute}", self.pinned())
    }

    pub(super) fn nar_hash(&self, store: &Store) -> String {
        let metadata = store.nix(&["flake", "metadata", "--json", &self.pinned()]).ok().json();
        metadata["locked"]["narHash"].as_str().unwrap().to_owned()
    }

    pub(super) fn delete(&self) {
        fs::remove_dir_all(&self.folder).unwrap();
    }

    /// Serves its last commit as a tarball on loopback.
    pub(super) fn publish(&self) -> Published {
        let archive = run(self.command().args(["archive", "--format=tar", "--prefix=flake/", "HEAD"]))
            .ok()
            .bytes
            .clone();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let published = Published { address: listener.local_addr().unwrap(), ended: Arc::default() };
        let ended = published.ended.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten().take_while(|_| !ended.load(Ordering::SeqCst)) {
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                let head = format!(
                    "HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
                    archive.len()
                );
                drop(stream.write_all(&[head.as_bytes(), &archive].concat()));
            }
        });
        published
    }

    fn git(&self, args: &[&str]) -> String {
        run(self.command().args(args)).ok().text()
    }

    fn command(&self) -> Command {
        let mut git = Command::new("git");
        git.current_dir(&self.folder).env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
        git
    }
}

/// A web server that ends when this is dropped.
pub(super) struct Published {
    address: SocketAddr,
    ended: Arc<AtomicBool>,
}

impl Published {
    pub(super) fn at(&self, attribute: &str) -> String {
        format!("http://{}/flake.tar#{attribute}", self.address)
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        self.ended.store(true, Ordering::SeqCst);
        drop(TcpStream::connect(self.address));
    }
}
