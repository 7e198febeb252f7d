//! A home from setup listens on loopback until it has a peer elsewhere.

use anyhow::{Result, ensure};
use toml_edit::{Array, DocumentMut};

use super::record::Record;
use crate::{
    base::files,
    home::{Address, Home, Scope},
};

pub(super) fn on_loopback(port: u16) -> Vec<String> {
    vec![format!("/ip4/127.0.0.1/tcp/{port}"), format!("/ip4/127.0.0.1/udp/{port}/quic-v1")]
}

impl Home {
    /// Has the node listen on all interfaces, if it still listens just where setup had it, and one of
    /// its peers is on another machine. Returns whether it did; a running node must then be restarted.
    pub fn open_to_peers(&self) -> Result<bool> {
        let has_distant_peer =
            self.config()?.network.peers.nodes().iter().any(|peer| Scope::of(&peer.0) > Scope::Machine);
        Ok(has_distant_peer && self.open_to_all()?)
    }

    /// Fails unless this is a builder. Then it does the same for a joiner who is to connect at `hosts`, or at
    /// the node's own addresses if there are none.
    pub fn open_for_pairing(&self, hosts: &[String]) -> Result<bool> {
        self.expect_open()?;
        ensure!(
            self.is_builder()?,
            "only a builder has a pairing code; run this on the machine that is to build, or set `builder.enabled = true` in {} and restart the node",
            self.config_file().display()
        );
        let hosts = hosts.iter().map(|host| Address::typed(host)).collect::<Result<Vec<_>>>()?;
        let is_local = !hosts.is_empty() && hosts.iter().all(|host| Scope::of(&host.0) == Scope::Machine);
        Ok(!is_local && self.open_to_all()?)
    }

    fn open_to_all(&self) -> Result<bool> {
        let (network, written) = (self.config()?.network, Record::read(self)?.listen);
        let listen = Vec::from_iter(network.listen.iter().map(ToString::to_string));
        if written.is_empty() || listen != written {
            return Ok(false);
        }
        let mut config: DocumentMut = files::read_text(&self.config_file())?.parse()?;
        let on = |host| listen.iter().map(move |address| address.replace("/ip4/127.0.0.1/", host));
        let addresses = on("/ip4/0.0.0.0/").chain(on("/ip6/::/"));
        config["network"]["listen"] = toml_edit::value(Array::from_iter(addresses));
        let text = config.to_string();
        self.as_owner(|| files::replace(&self.config_file(), text.as_bytes(), 0o644)).map(|()| true)
    }

    /// The command that starts or restarts this home's node, if setup runs it.
    pub fn restart_command(&self) -> Option<String> {
        if self.is_system() {
            return Some("sudo systemctl restart attest".to_owned());
        }
        let record = Record::read(self).ok()?;
        let of_service = record.service.map(|service| service.command_line("systemctl", "restart attest"));
        of_service.or(record.process.map(|_| "attest setup --no-service".to_owned()))
    }
}
