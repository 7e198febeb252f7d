//! Slow links, a resolver that changes, and both kinds of IP address.

use std::{fs, process::Command};

use attest_protocol::{
    encode,
    wire::{Ask, Detailed, Reply},
};
use attest_testnet::{
    Answer, Claim, MemoryLog, MockPeer, Namespace, Net, Node, Running, SlowLink, frame, noise, wait_until,
};

use crate::{
    easy_user,
    fixtures::nodes::{await_peer, set_list},
    net,
};

#[test]
fn three_long_logs_all_make_progress_over_one_link_of_16_kb_a_second() {
    let (net, link) = (net(), SlowLink::new(16_000));
    let user = easy_user(&net, "user");
    let _relays = ["a", "b", "c"]
        .map(|name| behind(&link, &user, &net, name, (0..400).map(|seed| noise(seed, 10_000)).collect()));
    wait_until("every log has grown", || {
        let status = user.attest(&["status", "--json"]).ok().json();
        status["signers"].as_array().unwrap().iter().all(|signer| signer["entries"].as_u64() > Some(0))
    });
    assert!(user.problems().contains("of its 400 entries are here"));
}

#[test]
fn an_entry_that_takes_over_a_minute_and_holds_up_every_ping_arrives_at_the_first_try() {
    let (net, link) = (net(), SlowLink::new(16_000));
    let user = easy_user(&net, "user");
    let relay = behind(&link, &user, &net, "signer", vec![noise(0, 1_150_000)]);
    wait_until("it is stored", || user.metric("attest_entries_stored_total") == 1.0);
    assert!(relay.metric("attest_sent_bytes_total") < 2_000_000.0);
}

#[test]
fn a_page_is_as_large_as_its_asker_says_and_has_at_least_one_entry() {
    let (node, mut log) = (easy_user(&net(), "node"), MemoryLog::named("signer"));
    let peer = MockPeer::vouching("signer", &node, &[]);
    log.extend(vec![vec![0xff; 1000]; 10]);
    peer.deliver(&node, &log);
    let entries = |bytes| {
        let ask = Detailed::Page { signer: log.tip().signer, start: 0, bytes };
        let Some(Reply::Page(page)) = peer.send(&node, &frame(&encode(&ask))).pop() else {
            panic!("no page came")
        };
        page.verify().unwrap().range().end
    };
    assert_eq!([Some(0), Some(3500), Some(u64::MAX), None].map(entries), [1, 3, 10, 10]);
}

#[test]
fn a_stranger_that_trickles_a_page_gives_way_to_a_peer_that_has_it_too() {
    let (user, claim) = (easy_user(&net(), "user"), Claim::new("tool", b""));
    let (log, [slow, honest]) =
        (MemoryLog::claiming("signer", &[&claim]), ["slow", "honest"].map(MockPeer::start));
    user.trust(&log.key());
    slow.hold(&log);
    let trickle = Answer::Trickle((4_u32 << 20).to_be_bytes().into(), vec![0; 2000]);
    slow.on_ask(move |ask| matches!(ask, Ask::Page { .. }).then(|| trickle.clone()));
    slow.connect(&user);
    wait_until("it is asked", || slow.asks().iter().any(|ask| matches!(ask, Ask::Page { .. })));
    honest.connect(&user);
    honest.deliver(&user, &log);
    user.await_status(&claim.out, "accepted");
}

#[test]
fn a_node_that_starts_offline_finds_a_peer_by_name_once_the_machine_has_a_resolver() {
    let (net, switch) = (net(), Namespace::switch());
    let [there, here] = [1, 2].map(|number| switch.host(number));
    let (mut peer, laptop) =
        (net.node("peer").inside(&there).init(), net.node("laptop").inside(&here).init());
    let port = peer.address().split('/').nth(4).unwrap();
    laptop.peer(&format!("/dns4/peer.example.org/tcp/{port}"));
    peer.start();
    let settings = net.path().join("resolv.conf");
    fs::write(&settings, "").unwrap();
    let name = "--host-record=peer.example.org,192.0.2.1";
    let only_here =
        ["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/", name];
    let _resolver = Running::start(there.command().arg("/usr/sbin/dnsmasq").args(only_here));
    let (node, mut mounted) = (laptop.command(&["node"]), here.command());
    mounted
        .args(["unshare", "--mount", "sh", "-ec", r#"mount --bind "$0" /etc/resolv.conf; exec "$@""#])
        .arg(&settings);
    let _laptop = Running::start(with_rest_of(&mut mounted, &node));
    let status = || laptop.attest(&["status"]).stdout;
    wait_until("the name has failed", || status().contains("peer.example.org does not resolve"));

    fs::write(&settings, "nameserver 192.0.2.1\n").unwrap();
    wait_until("the peer is connected", || status().contains("connected"));
}

#[test]
fn a_new_home_is_reached_over_ipv4_and_ipv6_on_one_port_and_starts_without_ipv6_too() {
    let (net, switch) = (net(), Namespace::switch());
    let host = switch.host(1);
    let mut node = net.node("node").inside(&host).default_listen().init();
    node.start();
    let config = fs::read_to_string(node.home().join("config.toml")).unwrap();
    assert!(config.contains("/ip6/::/tcp/7341") && config.contains("/ip4/0.0.0.0/tcp/7341"), "{config}");
    let addresses = ["/ip4/127.0.0.1/tcp/7341", "/ip6/::1/tcp/7341", "/ip6/::1/udp/7341/quic-v1"];
    for (index, address) in addresses.into_iter().enumerate() {
        let mut caller = net.node(&format!("caller{index}")).inside(&host).init();
        caller.peer(address);
        caller.start();
        await_peer(&caller, "node");
    }
    node.stop();
    host.shell("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6").ok();
    node.start();
}

#[test]
fn the_metrics_count_about_as_many_bytes_as_the_kernel_over_tcp_and_over_quic() {
    let (net, switch) = (net(), Namespace::switch());
    for (number, transport) in [(1, "tcp/7341"), (3, "udp/7341/quic-v1")] {
        let [there, here] = [number, number + 1].map(|number| switch.host(number));
        let mut server = net.node(&format!("server{number}")).inside(&there).init();
        let mut user = net.node(&format!("user{number}")).inside(&here).init();
        let address = format!("/ip4/192.0.2.{number}/{transport}");
        set_list(&server, "network.listen", &[&address]);
        user.peer(&address);
        let count = "add table ip watch; add chain ip watch out { type filter hook output priority 0; }; \
                     add rule ip watch out oifname eth0 counter";
        here.shell(&format!("nft '{count}'")).ok();
        [&mut server, &mut user].into_iter().for_each(Node::start);
        await_peer(&user, server.name());
        let figure = |script: &str| here.shell(script).ok().text().parse::<f64>().unwrap();
        wait_until("the counts agree", || {
            let ours = figure(&format!(
                "busybox wget -qO- {}/metrics | sed -n 's/^attest_sent_bytes_total //p'",
                user.url()
            ));
            let kernels = figure("nft list table ip watch | awk '/counter/ { print $5 * 14 + $7 }'");
            (0.75..1.33).contains(&(ours / kernels))
        });
    }
}

/// A relay with a log of these entries, which the user trusts and reaches only through the link.
fn behind(link: &SlowLink, user: &Node, net: &Net, name: &str, entries: Vec<Vec<u8>>) -> Node {
    let (mut relay, mut log) = (net.node(name).init(), MemoryLog::named(&format!("{name}-signer")));
    // Discovery would find the way round the link.
    relay.set("network.discovery", false);
    relay.start();
    log.extend(entries);
    MockPeer::vouching(&format!("{name}-signer"), &relay, &[]).deliver(&relay, &log);
    user.trust(&log.key());
    user.peer(&link.to(&relay));
    relay
}

/// Has `first` run what `rest` would once it has entered its namespaces, with the environment of that.
fn with_rest_of<'a>(first: &'a mut Command, rest: &Command) -> &'a mut Command {
    let environment = rest.get_envs().filter_map(|(name, value)| Some((name, value?)));
    let words = rest.get_args().skip_while(|word| *word != "unshare");
    first.env_clear().envs(environment).args(words)
}
