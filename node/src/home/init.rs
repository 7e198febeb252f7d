//! Making a home.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
use attest_protocol::trust::Policy;
use toml_edit::{Array, Value};

use super::{
    Home, Identity,
    address::Address,
    config::DEFAULT_LISTEN,
    edit::{self, Edit},
    keys::Keys,
    sign_mark::SignMark,
    store_uri::{is_relative_folder, store_folder},
    values::{DEFAULT_HTTP, parse_host_and_port},
};
use crate::base::{files, random};

const POLICY: &str = "\
# Whom this node believes. Edit it here or with `attest trust`; a running node follows at once.
version = 1

# How many operators must get the same result.
quorum = 2
";

/// The choices for a new home.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Init {
    /// The name in the node's keys.
    pub name: String,
    /// Nix's `--store`.
    pub nix_store: Option<String>,
    /// Multiaddrs to listen on. Port 0 picks a free port, once.
    pub listen: Vec<String>,
    /// `HOST:PORT` of the binary cache. Port 0 picks a free port, once.
    pub http: Option<String>,
    /// Whether to take build requests.
    pub builder: bool,
    /// Whether to prune the followed logs, as suits a machine that `setup` prepares.
    pub(crate) prunes: bool,
}

impl Home {
    /// Makes the home. It never replaces a file, and writes nothing unless all choices are good.
    pub fn init(&self, init: &Init) -> Result<Identity> {
        self.as_owner(|| self.make(init))
    }

    /// The same unless it has been made, as for a service at each start. Without a name, it takes the host's.
    pub fn init_if_missing(&self, init: &Init) -> Result<Option<Identity>> {
        let name = if init.name.is_empty() { host_name() } else { init.name.clone() };
        self.expect_made().is_err().then(|| self.init(&Init { name, ..init.clone() })).transpose()
    }

    fn make(&self, init: &Init) -> Result<Identity> {
        let keys = Keys::generate(&init.name)?;
        let config = config(init)?;
        let key_files = keys.iter().map(|(file, _)| self.key_file(file));
        if let Some(found) = key_files.chain([self.config_file()]).find(|path| path.exists()) {
            bail!(
                "{} already exists, and init replaces nothing; see `attest id`, or choose another --home",
                found.display()
            );
        }
        files::make_private(&self.key_file(""))?;
        files::make_private(&self.data(""))?;
        keys.iter().try_for_each(|(file, key)| self.write_key(file, key))?;
        if !self.policy_file().exists() {
            files::replace(&self.policy_file(), POLICY.as_bytes(), 0o644)?;
        }
        SignMark::of_new_home(self)?;
        files::replace(&self.config_file(), config.as_bytes(), 0o644)?;
        self.identity()
    }

    /// The text of the policy after edits, also of a home that is yet to be made. It writes nothing.
    pub(crate) fn policy_after(&self, edits: &[Edit]) -> Result<String> {
        let file = self.policy_file();
        let before = if file.exists() { files::read_text(&file)? } else { POLICY.to_owned() };
        Policy::parse(&before).map_err(|error| files::locate(&file, &error))?;
        let after = edit::apply(&Vec::from_iter(edits), &before, || Ok(Keys::load(self)?.peer_id()))?;
        Policy::parse(&after).map(|_| after).map_err(|error| edit::unchanged(&file, &error.problem))
    }
}

impl Init {
    /// Fails as [`Home::init`] would for these choices.
    pub(crate) fn check(&self) -> Result<()> {
        Keys::generate(&self.name).and_then(|_| config(self)).map(drop)
    }

    /// Ports on loopback for Nix and for peers: the chosen ones, or the usual ones, or free ones.
    pub(crate) fn loopback_ports(http: Option<u16>, peers: Option<u16>) -> Result<[u16; 2]> {
        let (host, mut taken) = (Ipv4Addr::LOCALHOST.into(), Vec::new());
        let mut pick = |chosen: Option<u16>, usual| match chosen.unwrap_or(usual) {
            wanted if wanted != 0 && !taken.contains(&wanted) && is_free(host, wanted) => {
                taken.push(wanted);
                Ok(wanted)
            }
            wanted if wanted != 0 && chosen.is_some() => {
                bail!("port {wanted} cannot be had; choose another, or 0 for any free one")
            }
            _ => port(SocketAddr::new(host, 0), &mut taken),
        };
        Ok([pick(http, 7340)?, pick(peers, 7341)?])
    }
}

fn config(init: &Init) -> Result<String> {
    let mut http =
        parse_host_and_port(init.http.as_deref().unwrap_or(DEFAULT_HTTP)).map_err(|e| anyhow!(e))?;
    let default = DEFAULT_LISTEN.map(str::to_owned);
    let given = if init.listen.is_empty() { &default[..] } else { &init.listen };
    let given = given.iter().map(|text| text.parse()).collect::<Result<Vec<Address>>>()?;
    let sockets = given.iter().map(Address::socket).collect::<Result<Vec<_>>>()?;
    let mut taken: Vec<u16> = sockets.iter().chain([&http]).map(SocketAddr::port).collect();
    http.set_port(port(http, &mut taken)?);
    let mut listen = Array::new();
    for (address, socket) in given.iter().zip(sockets) {
        listen.push(address.with_port(port(socket, &mut taken)?).to_string());
    }
    let store = match &init.nix_store {
        // Nix wants a folder's whole path, and the node may start anywhere.
        Some(uri) if is_relative_folder(uri) => {
            format!("store = {}", Value::from(&*std::path::absolute(Path::new(uri))?.to_string_lossy()))
        }
        Some(uri) => store_folder(uri).map(|_| format!("store = {}", Value::from(uri)))?,
        None => "# store = \"daemon\"".to_owned(),
    };
    let logs = if init.prunes { "[logs]\n# An age, a size or \"all\".\nkeep = \"2 GiB\"\n\n" } else { "" };
    // A comment at the very end would move below each table that a command adds.
    Ok(format!(
        "\
# How this node runs. Whom it believes is in policy.toml.
version = 1

[nix]
{store}

[network]
listen = {listen}
peers = []
# With \"accepted\", peers also get what others built, and so can learn what is installed here.
share = \"attested\"
# discovery = true
# mdns = false

[http]
listen = \"{http}\"

{logs}[builder]
# jobs = 1
# timeout = \"10h\"
enabled = {}
",
        init.builder
    ))
}

/// A socket's port. In place of 0 comes a free one that the home does not use yet, from below the
/// range that the kernel gives to outgoing connections, so that it stays free.
fn port(socket: SocketAddr, taken: &mut Vec<u16>) -> Result<u16> {
    if socket.port() != 0 {
        return Ok(socket.port());
    }
    let host = socket.ip();
    TcpListener::bind(socket).with_context(|| format!("{host} is not an address of this machine"))?;
    for _ in 0..100 {
        let port = 10_000 + u16::from_le_bytes(random()?) % 22_000;
        if !taken.contains(&port) && is_free(host, port) {
            taken.push(port);
            return Ok(port);
        }
    }
    bail!("found no free port on {host}; name one")
}

fn is_free(host: IpAddr, port: u16) -> bool {
    TcpListener::bind((host, port)).is_ok() && UdpSocket::bind((host, port)).is_ok()
}

/// The host's name, as far as it fits in a key. Cloud images have none.
pub(crate) fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let fits = |letter: &char| letter.is_ascii_alphanumeric() || "-_".contains(*letter);
    let name = String::from_iter(name.split('.').next().unwrap_or_default().chars().filter(fits).take(32));
    match name.trim_matches('-') {
        "" | "none" | "localhost" | "caches" => "my-machine".to_owned(),
        name => name.to_owned(),
    }
}
