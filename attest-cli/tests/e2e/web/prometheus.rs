//! The metrics, the dashboard and the alerts, judged by Prometheus itself.

use std::{collections::BTreeSet, fs, process::Command};

use attest_testnet::{Net, Node, Ran, Running, run, server, wait_for, wait_until};
use serde_json::{Value, json};

use super::{dashboards, list, settled};
use crate::net;

#[test]
fn each_alert_fires_when_it_should_and_not_otherwise() {
    promtool(&["check", "config", "--lint-fatal", "prometheus.yml"]).ok();
    promtool(&["test", "rules", "alerts.test.yml"]).ok().says("SUCCESS");
    let tests = fs::read_to_string(dashboards("prometheus/alerts.test.yml")).unwrap();
    for alert in alerts().lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
}

#[test]
fn prometheus_scrapes_a_network_and_every_dashboard_query_returns_data() {
    let net = net();
    let (user, [alice, bob]) = net.cluster();
    let (_prometheus, url) = start(&net, &[&user, &alice, &bob]);
    let query =
        |expression: &str| promtool(&["query", "instant", "-o", "json", &url, expression]).ok().json();
    // A rate needs a sample from before the work.
    wait_until("all nodes are scraped", || list(&query("up == 1")).len() == 3);
    let words = net.sample("words");
    user.submit(&words).ok();
    user.submit(&net.sample("unreproducible")).exits(4);
    net.store("laptop").install(&user, &words.out).ok();
    settled(&user);

    let dashboard: Value =
        serde_json::from_slice(&fs::read(dashboards("grafana/attest.json")).unwrap()).unwrap();
    let targets = list(&dashboard["panels"]).iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let expressions: Vec<_> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(expressions.len() >= 20);
    let values = |expression: &str| -> Vec<f64> {
        let filled = expression
            .replace("$instance", ".+")
            .replace("$__rate_interval", "10m")
            .replace("$__range", "1h");
        list(&query(&filled))
            .iter()
            .map(|series| series["value"][1].as_str().unwrap().parse().unwrap())
            .collect()
    };
    wait_until("half of the outputs are seen to reproduce", || values(expressions[0]) == [0.5]);
    for expression in expressions {
        wait_until(&format!("{expression} returns a number"), || {
            values(expression).iter().any(|it| it.is_finite())
        });
    }
    // A slow scrape hides a node's series until the next.
    wait_until("all three nodes are seen", || values("attest_build_info").len() == 3);
    wait_until("both operators' votes are seen", || values("attest_votes") == [2.0, 2.0]);
    wait_until("each delay is seen", || values("sum(attest_propagation_delay_seconds_count)") == [4.0]);
    wait_until("the dispute raises its alert", || values("ALERTS{alertname='AttestDispute'}") == [1.0]);
    assert_eq!(values("ALERTS{alertname!='AttestDispute', alertstate='firing'}"), [0.0; 0]);

    let text = user.http("GET", "metrics").text();
    let families: BTreeSet<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert!(families.len() >= 15, "{families:?}");
    for name in
        alerts().split(|c: char| !c.is_alphanumeric() && c != '_').filter(|it| it.starts_with("attest_"))
    {
        assert!(families.contains(name), "an alert reads {name}, which no node has");
    }
    for node in [&user, &alice] {
        is_well_formed(&net, node);
    }
}

#[test]
fn an_operators_name_stays_one_label_value() {
    let net = net();
    let (user, other) = (crate::easy_user(&net, "user"), net.node("other").init());
    user.attest(&["trust", "add", other.key(), "--operator", r#"a"} 1 \ <b>"#]).ok();
    assert!(user.http("GET", "metrics").text().contains(r#"attest_votes{operator="a\"} 1 \\ <b>"} 0"#));
    is_well_formed(&net, &user);
}

#[track_caller]
fn is_well_formed(net: &Net, node: &Node) {
    let file = net.path().join("metrics");
    fs::write(&file, node.http("GET", "metrics").body).unwrap();
    let check = ["-c", r#""$0" check metrics <"$1""#];
    run(Command::new("sh").args(check).arg(server("promtool").get_program()).arg(file)).ok();
}

fn alerts() -> String {
    fs::read_to_string(dashboards("prometheus/alerts.yml")).unwrap()
}

#[track_caller]
fn promtool(args: &[&str]) -> Ran {
    run(server("promtool")
        .args(args)
        .current_dir(dashboards("prometheus"))
        .env_clear()
        .env("PATH", "/usr/bin"))
}

/// A Prometheus on loopback that knows only these nodes, and its URL.
fn start(net: &Net, nodes: &[&Node]) -> (Running, String) {
    let targets: Vec<_> = nodes.iter().map(|node| node.url().replace("http://", "")).collect();
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [dashboards("prometheus/alerts.yml")],
        "scrape_configs": [{"job_name": "attest", "static_configs": [{"targets": targets}]}],
    });
    fs::write(net.path().join("prometheus.yml"), config.to_string()).unwrap();
    let flags =
        ["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.listen-address=127.0.0.1:0"];
    let mut command = server("prometheus");
    let mut prometheus =
        Running::start(command.args(flags).current_dir(net.path()).env_clear().env("PATH", "/usr/bin"));
    let address = wait_for("Prometheus is ready", || {
        let log = prometheus.stderr();
        assert!(!prometheus.has_ended(), "Prometheus ended:\n{log}");
        let line = log
            .lines()
            .find(|line| line.contains("Listening on"))
            .filter(|_| log.contains("Server is ready"))?;
        Some(line.split("address=").nth(1)?.split(' ').next()?.to_owned())
    });
    (prometheus, format!("http://{address}"))
}
