//! The proxy that Nix would use, which curl takes from the environment.

use std::env;

use hyper_util::client::proxy::matcher::Matcher;
use reqwest::Url;

/// The variable that names the proxy for a URL, with its value. That may hold a password.
pub(crate) fn for_url(url: &Url) -> Option<(&'static str, String)> {
    // curl passes over `HTTP_PROXY`, which a request to a CGI program can set.
    let own: &[_] = if url.scheme() == "https" { &["https_proxy", "HTTPS_PROXY"] } else { &["http_proxy"] };
    let (name, proxy) = first_set(&[own, &["all_proxy", "ALL_PROXY"]].concat())?;
    let (_, exempt) = first_set(&["no_proxy", "NO_PROXY"]).unwrap_or_default();
    let exempt = Vec::from_iter(exempt.split([',', ' ']).filter(|it| !it.is_empty())).join(",");
    let matcher = Matcher::builder().all("http://proxy").no(exempt.as_str()).build();
    let is_used = exempt != "*" && url.as_str().parse().is_ok_and(|uri| matcher.intercept(&uri).is_some());
    is_used.then(|| (name, if proxy.contains("://") { proxy } else { format!("http://{proxy}") }))
}

fn first_set(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|name| Some((*name, env::var(name).ok().filter(|value| !value.is_empty())?)))
}
