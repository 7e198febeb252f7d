//! The name, store and ports of a home that setup makes.

use std::net::SocketAddr;

use anyhow::Result;

use super::{Choices, listen, nix_settings::Settings};
use crate::home::{Init, host_name, is_relative_folder};

/// Checked choices for `init`, and where Nix will reach the node.
pub(super) fn choose(choices: &Choices, settings: &Settings) -> Result<(Init, SocketAddr)> {
    let named = Some(settings.get("store")).filter(|store| !["", "auto"].contains(store));
    let nix_store = match choices.nix_store.as_deref().or(named) {
        Some(uri) if is_relative_folder(uri) => {
            Some(std::path::absolute(uri)?.to_string_lossy().into_owned())
        }
        uri => uri.map(str::to_owned),
    };
    let [http, peers] = Init::loopback_ports(choices.http_port, choices.peer_port)?;
    let http = SocketAddr::from(([127, 0, 0, 1], http));
    let name = choices.name.clone().unwrap_or_else(host_name);
    let init = Init {
        name,
        nix_store,
        listen: listen::on_loopback(peers),
        http: Some(http.to_string()),
        builder: true,
        prunes: true,
    };
    init.check().map(|()| (init, http))
}
