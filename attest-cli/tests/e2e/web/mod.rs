//! The web page, the API, the metrics and the files in `dashboards/`.

pub(crate) mod api;
mod browser;
mod page;
mod prometheus;
mod scene;
mod schema;

use std::path::{Path, PathBuf};

use attest_testnet::{Node, wait_for};
use serde_json::Value;

fn dashboards(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../dashboards").join(file)
}

#[track_caller]
fn api(node: &Node, path: &str) -> Value {
    let response = node.http("GET", &format!("api/v1/{path}"));
    assert_eq!(response.status, 200, "{path}: {}", response.text());
    serde_json::from_slice(&response.body).unwrap()
}

/// The overview, once lists and counts cover all that the node holds.
#[track_caller]
fn settled(node: &Node) -> Value {
    let is_whole = |overview: &Value| overview["lag"]["entries"] == 0 && overview["lag"]["policy"] == false;
    wait_for("the survey has caught up", || Some(api(node, "overview")).filter(is_whole))
}

/// Where an output is, on the page and in the API.
fn place(out: &str) -> String {
    format!("outputs/{}", escape(&out["/nix/store/".len()..]))
}

fn escape(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}
