//! Any bytes as a query string, a host, or a path that a visitor types.

#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use attest_protocol::nix::StorePath;
use axum::http::Uri;

use super::{is_direct, params::Params, path_of, survey::After, views::hash_part};
use crate::fuzz::Target;

pub(crate) const TARGET: Target = Target { name: "web", seeds, run };

fn run(data: &[u8]) -> bool {
    let text = String::from_utf8_lossy(data);
    let path = path_of(&text).ok();
    assert!(path.iter().all(|path| hash_part(&text) == Some(path.digest())));
    [query(&text).is_some(), path.is_some(), is_direct(&text)].contains(&true)
}

/// The link to a next page asks for the same list, and needs no escaping in HTML but for `&`.
fn query(text: &str) -> Option<()> {
    let read = |query: &str| Params::of(&format!("/{query}").parse::<Uri>().ok()?).ok();
    let params = read(&format!("?{text}"))?;
    assert!(params.limit() > 0 && params.days() > 0);
    drop((params.after::<StorePath>(), hash_part(&params.q)));
    let after = params.after::<After>().ok()?.map(|after| after.to_string());
    let link = params.link(params.filter, after.as_deref());
    assert!(link.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"'".contains(&byte)));
    // Escaping can take a link past the size of a query.
    let again = read(&link)?;
    assert!((&again.q, again.filter, again.limit()) == (&params.q, params.filter, params.limit()));
    assert_eq!(again.after::<After>().ok().unwrap().map(|after| after.to_string()), after);
    Some(())
}

fn seeds() -> Vec<Vec<u8>> {
    let base = format!("{}-p+1", "1".repeat(32));
    let seeds = [
        format!("q=%2Fnix%2Fstore%2F{base}&filter=disputed&limit=7&after=~p&days=9"),
        format!("q=a+b&after={}", super::params::escape(&base)),
        base,
        "[::1]".into(),
    ];
    seeds.map(String::into_bytes).into()
}
