//! A builder and a user, each behind a NAT of its own.

use attest_testnet::{Namespace, Node, wait_until};

use crate::{
    fixtures::nodes::{await_peer, peers, set_list},
    net,
};

#[test]
fn a_builder_behind_a_nat_that_cannot_be_punched_delivers_a_large_nar_through_a_relay() {
    deliver("fully-random", |user| assert!(await_peer(user, "builder").contains("p2p-circuit")));
}

#[test]
fn a_builder_behind_a_nat_that_keeps_ports_is_reached_by_hole_punching() {
    deliver("", |user| {
        wait_until("the connection is direct", || {
            peers(user)
                .iter()
                .any(|(name, address)| name == "builder" && address.starts_with("/ip4/192.0.2.2/"))
        });
    });
}

/// The user knows only the relay. `check` looks at its connection once it has the output.
fn deliver(nat_flags: &str, check: impl Fn(&Node)) {
    let (net, switch) = (net(), Namespace::switch());
    let public = switch.host(1);
    readdress(&public, "192.0.2.1/25");
    let [(_router, office), (_other_router, flat)] =
        [(2, 128), (3, 192)].map(|(router, lan)| behind_nat(&switch, router, lan, nat_flags));
    let mut relay = net.node("relay").inside(&public).init();
    let mut builder = net.node("builder").builder().inside(&office).init();
    let mut user = net.node("user").inside(&flat).init();
    relay.set("network.serve_relay", true);
    set_list(&builder, "network.relays", &[relay.address()]);
    builder.allow(user.key());
    user.trust(builder.key());
    user.quorum(1);
    user.peer(relay.address());
    [&mut relay, &mut builder, &mut user].into_iter().for_each(Node::start);

    // Far over the 128 kB that libp2p relays by default, and it does not compress.
    let large = net.define(r#"mk "large" { } "head -c 2000000 /dev/urandom > $out""#);
    user.submit(&large).ok();
    let (folder, store) = (user.store.folder().display(), user.store.uri());
    flat.shell(&format!(
        "unshare --map-user=1000 --map-group=1000 env -i PATH=$PATH HOME={folder} NIX_CONF_DIR={folder}/etc \
         nix-store --store {store} --realise {} --max-jobs 0 --option substituters {} --option trusted-public-keys {}",
        large.out,
        user.url(),
        user.cache_key()
    ))
    .ok();
    assert!(user.store.nar(&large.out) == builder.store.nar(&large.out));
    check(&user);
}

/// A router at 192.0.2.`router`, and a host in the /26 at 192.0.2.`lan`, to which nobody else has a
/// route. The router lets in only answers.
fn behind_nat(switch: &Namespace, router: u8, lan: u8, flags: &str) -> (Namespace, Namespace) {
    let (gateway, host) = (switch.host(router), switch.host(lan + 2));
    let (inside, via) = (format!("192.0.2.{lan}/26"), format!("192.0.2.{}", lan + 1));
    readdress(&gateway, &format!("192.0.2.{router}/25"));
    gateway.shell(&format!(
        "ip address add {via}/26 dev eth0
        cd /proc/sys/net/ipv4; echo 1 > ip_forward
        echo 0 > conf/all/send_redirects; echo 0 > conf/eth0/send_redirects
        nft -f - <<END
        table ip router {{
            chain out {{ type nat hook postrouting priority 100; ip saddr {inside} snat to 192.0.2.{router} {flags}; }}
            chain through {{ type filter hook forward priority 0; policy drop; ip saddr {inside} accept; ct state established accept; }}
            chain own {{ type filter hook input priority 0; policy drop; }}
        }}\nEND"
    ))
    .ok();
    readdress(&host, &format!("192.0.2.{}/26", lan + 2));
    host.shell(&format!("ip route add default via {via}")).ok();
    (gateway, host)
}

fn readdress(host: &Namespace, address: &str) {
    host.shell(&format!("ip -4 address flush dev eth0 && ip address add {address} dev eth0")).ok();
}
