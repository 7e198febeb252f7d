//! A network's folder, and making what lives in it.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU32, Ordering},
    },
};

use crate::{
    Must, Namespace, NixVersion, Node, Package, Ran, Store, folder::Folder, package::lay_out_samples, run,
};

/// A network in a temporary folder, which goes when the last thing in it is dropped.
#[derive(Debug)]
pub struct Net {
    pub(crate) attest: PathBuf,
    pub(crate) folder: Arc<Folder>,
    /// Where packages are evaluated and homeless commands run, out of every node's sight.
    scratch: Store,
    samples: OnceLock<PathBuf>,
    definitions: AtomicU32,
}

impl Net {
    /// An empty network whose nodes run the binary `attest`.
    pub fn new(attest: impl AsRef<Path>) -> Self {
        let attest = fs::canonicalize(attest).must("find the attest binary");
        let folder = Arc::new(Folder::new());
        let scratch = Store::new(&folder, "scratch", NixVersion::System);
        Self { attest, folder, scratch, samples: OnceLock::new(), definitions: AtomicU32::new(0) }
    }

    /// The folder that holds everything.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Runs `attest` on a machine that has no home.
    #[track_caller]
    pub fn attest(&self, args: &[&str]) -> Ran {
        run(self.scratch.command(&self.attest).args(args))
    }

    /// The same as a command to add to, on the machine of `store`.
    pub fn attest_on(&self, store: &Store) -> std::process::Command {
        store.command(&self.attest)
    }

    /// A running user and `N` running builders. The user trusts them all, with the default quorum
    /// of two, and is their only peer; each allows the user.
    #[track_caller]
    pub fn cluster<const N: usize>(&self) -> (Node, [Node; N]) {
        const NAMES: [&str; 5] = ["alice", "bob", "carol", "dave", "erin"];
        let mut user = self.node("user").init();
        let mut builders: [Node; N] = std::array::from_fn(|index| self.node(NAMES[index]).builder().init());
        for builder in &mut builders {
            user.employ(builder);
            builder.start();
        }
        user.start();
        (user, builders)
    }

    /// Begins to describe a node.
    pub fn node(&self, name: &str) -> NodeSpec<'_> {
        let (name, nix, address) = (name.to_owned(), NixVersion::System, fresh_address());
        NodeSpec {
            net: self,
            attest: self.attest.clone(),
            name,
            nix,
            address,
            builder: false,
            default_listen: false,
            home: None,
            wrapper: Vec::new(),
        }
    }

    /// A machine with the system's Nix and no node.
    pub fn store(&self, name: &str) -> Store {
        self.store_with(name, NixVersion::System)
    }

    /// A machine with the given Nix and no node.
    pub fn store_with(&self, name: &str, nix: NixVersion) -> Store {
        Store::new(&self.folder, name, nix)
    }

    /// A package of `testnet/samples/default.nix`.
    #[track_caller]
    pub fn sample(&self, attribute: &str) -> Package {
        self.scratch.evaluate(&self.samples().join("default.nix"), attribute)
    }

    /// A package from a Nix expression, with the samples and their `mk` in scope.
    #[track_caller]
    pub fn define(&self, expression: &str) -> Package {
        let file = self.samples().join(format!("{}.nix", self.definitions.fetch_add(1, Ordering::Relaxed)));
        fs::write(&file, format!("{{ }}: with import ./. {{ }}; {{ package = {expression}; }}\n"))
            .must("write a Nix file");
        self.scratch.evaluate(&file, "package")
    }

    /// The folder of the samples, which relative paths in [`Net::define`] start from.
    pub fn samples(&self) -> &Path {
        self.samples.get_or_init(|| {
            let folder = self.path().join("samples");
            lay_out_samples(&folder);
            folder
        })
    }
}

/// A node that is yet to be made.
#[derive(Debug)]
#[must_use = "call `init`"]
pub struct NodeSpec<'a> {
    net: &'a Net,
    attest: PathBuf,
    name: String,
    nix: NixVersion,
    address: Ipv4Addr,
    builder: bool,
    default_listen: bool,
    home: Option<PathBuf>,
    wrapper: Vec<String>,
}

impl NodeSpec<'_> {
    /// It takes build requests.
    pub fn builder(self) -> Self {
        Self { builder: true, ..self }
    }

    /// It finds this Nix on its `PATH`.
    pub fn nix(self, nix: NixVersion) -> Self {
        Self { nix, ..self }
    }

    /// It runs this `attest` binary, and not the network's.
    pub fn program(self, attest: impl Into<PathBuf>) -> Self {
        Self { attest: attest.into(), ..self }
    }

    /// It listens where `attest init` chooses, so it must be [inside](Self::inside) a network of its own.
    pub fn default_listen(self) -> Self {
        Self { default_listen: true, ..self }
    }

    /// It keeps its home here.
    pub fn home(self, home: PathBuf) -> Self {
        Self { home: Some(home), ..self }
    }

    /// It, and every command given to it, runs in a namespace.
    pub fn inside(self, namespace: &Namespace) -> Self {
        let address = namespace.address().unwrap_or(self.address);
        Self { wrapper: namespace.wrapper(), address, ..self }
    }

    /// Runs `attest init`. The node is not started.
    #[track_caller]
    pub fn init(self) -> Node {
        let store = Store::new(&self.net.folder, &self.name, self.nix);
        let home = self.home.unwrap_or_else(|| store.folder().join("home"));
        let mut node = Node::new(self.attest, home, store, self.wrapper);
        let (listen, http) = (format!("/ip4/{}/tcp/0", self.address), format!("{}:0", self.address));
        let mut init = node.command(&["init", "--name", &self.name, "--nix-store", &node.store.uri()]);
        assert!(!self.default_listen || !self.address.is_loopback(), "it would listen on the whole machine");
        init.args(["--listen", &listen].into_iter().filter(|_| !self.default_listen));
        run(init.args(["--http", &http]).args(self.builder.then_some("--builder"))).ok();
        node.reload_id();
        node
    }
}

/// A loopback address that nothing else here uses. A node's ports lie free between `init` and its
/// start, and while it is stopped; on a shared address another test would now and then take one.
pub(crate) fn fresh_address() -> Ipv4Addr {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let count = TAKEN.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::new(127, (1 + process::id() % 250) as u8, (count / 250) as u8, (1 + count % 250) as u8)
}
