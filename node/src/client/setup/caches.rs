//! Turning Nix's substituters and keys into the policy's caches.
//!
//! Nix trusts each of its keys for each of its substituters. A policy pairs them, and must lose no
//! pair that was in use. So a key goes to the caches whose host it names, and to all if it names
//! none; and a cache that no key names gets every key.

use std::thread;

use anyhow::Result;
use attest_protocol::PublicKey;

use super::nix_settings::Settings;
use crate::{
    home::Edit,
    upstream::{Http, Unreachable},
};

/// A key of Nix's that would vote.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Voter {
    /// The key.
    pub key: PublicKey,
    /// The caches that would be asked for its signatures.
    pub urls: Vec<String>,
    /// Whose it is, unless it shares the vote of all caches. Set it before the changes are shown.
    pub operator: Option<String>,
}

/// What becomes of Nix's substituters.
#[derive(Debug, Default)]
pub(super) struct Sorted {
    /// Those that the node takes over, each with its priority if that is known.
    taken: Vec<(String, Option<u32>)>,
    pub voters: Vec<Voter>,
    /// Those that stay in Nix's list, as Nix has them.
    pub left: Vec<String>,
    pub warnings: Vec<String>,
}

/// What Nix has, and what is known of it.
#[derive(Default)]
pub(super) struct Found<'a> {
    pub urls: Vec<&'a str>,
    pub keys: Vec<&'a str>,
    /// The caches that the node has already.
    pub known: Vec<&'a str>,
    /// The words of Nix's netrc file, among which are the hosts that it logs in to.
    pub netrc: Vec<&'a str>,
    /// Those that an earlier setup left in Nix's list. Being down now does not change that.
    pub left: Vec<&'a str>,
}

impl Found<'_> {
    pub(super) fn sort(&self, settings: &Settings, may_vote: impl Fn(&PublicKey) -> Result<()>) -> Sorted {
        let mut sorted = Sorted::default();
        if self.urls.is_empty() {
            return sorted;
        }
        let mut keys: Vec<PublicKey> = Vec::new();
        for text in &self.keys {
            match text.parse::<PublicKey>().map_err(Into::into).and_then(|key| may_vote(&key).map(|()| key)) {
                Ok(key) if keys.iter().any(|known| known.id() == key.id()) => {}
                Ok(key) => keys.push(key),
                Err(error) => sorted.warnings.push(format!(
                    "the key `{}` gets no vote, so the node serves nothing on its signature: {error:#}",
                    name(text)
                )),
            }
        }
        // Those that are down take seconds each.
        let http = Http::anonymous(settings.all());
        let answers: Vec<_> = thread::scope(|scope| {
            let asking = Vec::from_iter(self.urls.iter().map(|url| scope.spawn(|| ask(&http, url))));
            asking
                .into_iter()
                .map(|thread| thread.join().unwrap_or(Answer::Unusable("it could not be asked".into())))
                .collect()
        });
        for (url, answer) in self.urls.iter().zip(answers) {
            let theirs = Vec::from_iter(keys.iter().filter(|key| self.pairs(key.name(), url)));
            let priority = match answer {
                Answer::Unusable(why) => Err(why),
                _ if theirs.is_empty() => Err("Nix has no key for it that may vote".into()),
                _ if self.netrc.contains(&host(url)) => {
                    Err("Nix has a login for it in its netrc file".into())
                }
                Answer::Down(why) if self.left.contains(url) => Err(why),
                Answer::Down(why) => {
                    sorted
                        .warnings
                        .push(format!("{} is added although it does not answer now: {why}", base(url)));
                    Ok(parameter(url, "priority").and_then(|priority| priority.parse().ok()))
                }
                Answer::Up(priority) => Ok(priority),
            };
            match priority {
                Ok(priority) => sorted.take(base(url), priority, &theirs),
                Err(why) => {
                    sorted.warnings.push(format!(
                        "{} stays in Nix's substituters, and what Nix installs from it is not checked: {why}",
                        without_login(url)
                    ));
                    sorted.left.push((*url).to_owned());
                }
            }
        }
        sorted
    }

    fn pairs(&self, key: &str, url: &str) -> bool {
        names_host(key, url)
            || !self.urls.iter().chain(&self.known).any(|other| names_host(key, other))
            || !self.keys.iter().any(|other| names_host(name(other), url))
    }
}

impl Sorted {
    /// The rows for the policy.
    pub(super) fn edits(&self, voters: &[Voter]) -> Vec<Edit> {
        let rows = self.rows(voters).map(|(url, priority, voter)| Edit::TrustCache {
            url: url.to_owned(),
            key: voter.key.clone(),
            operator: voter.operator.clone(),
            priority,
        });
        rows.collect()
    }

    /// Each cache with each of its keys, in Nix's order.
    pub(super) fn rows<'a>(
        &'a self,
        voters: &'a [Voter],
    ) -> impl Iterator<Item = (&'a str, Option<u32>, &'a Voter)> {
        self.taken.iter().flat_map(move |(url, priority)| {
            voters
                .iter()
                .filter(|voter| voter.urls.contains(url))
                .map(|voter| (url.as_str(), *priority, voter))
        })
    }

    fn take(&mut self, url: &str, priority: Option<u32>, keys: &[&PublicKey]) {
        if self.taken.iter().any(|(taken, _)| taken == url) {
            return;
        }
        self.taken.push((url.to_owned(), priority));
        for key in keys {
            match self.voters.iter_mut().find(|voter| voter.key == **key) {
                Some(voter) => voter.urls.push(url.to_owned()),
                None => self.voters.push(Voter {
                    key: (*key).clone(),
                    urls: vec![url.to_owned()],
                    operator: None,
                }),
            }
        }
    }
}

enum Answer {
    Up(Option<u32>),
    Down(String),
    /// The node could not read it, or would lose what Nix has of it.
    Unusable(String),
}

fn ask(http: &Http, url: &str) -> Answer {
    let inspected: Result<_> = match url {
        _ if !url.starts_with("http://") && !url.starts_with("https://") => {
            return Answer::Unusable("the node reads only HTTP and HTTPS".into());
        }
        _ if authority(url).contains('@') || parameter(url, "tls-certificate").is_some() => {
            return Answer::Unusable("it wants a login".into());
        }
        _ if matches!(parameter(url, "trusted"), Some("1" | "true" | "yes")) => {
            return Answer::Unusable("Nix takes its paths without a signature".into());
        }
        _ => http.inspect(url),
    };
    match inspected {
        Ok(inspected) => Answer::Up(inspected.priority),
        Err(error) if is_down(&error) => Answer::Down(format!("{error:#}")),
        Err(error) => Answer::Unusable(format!("{error:#}")),
    }
}

fn is_down(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Unreachable>().is_some_and(|it| !it.wants_login())
}

/// Whether a key is named after a cache's host, as `cache.nixos.org-1` is.
fn names_host(key: &str, url: &str) -> bool {
    let numbered =
        key.rsplit_once('-').filter(|(_, number)| number.bytes().all(|byte| byte.is_ascii_digit()));
    [Some(key), numbered.map(|(stem, _)| stem)]
        .into_iter()
        .flatten()
        .any(|name| name.eq_ignore_ascii_case(host(url)))
}

/// A key's name. What has none may be a secret.
fn name(key: &str) -> &str {
    key.split_once(':').map_or("…", |(name, _)| name)
}

/// A URL without its parameters and final slash.
pub(super) fn base(url: &str) -> &str {
    url.split('?').next().unwrap_or(url).trim_end_matches('/')
}

fn host(url: &str) -> &str {
    authority(url).rsplit('@').next().and_then(|it| it.split(':').next()).unwrap_or_default()
}

fn authority(url: &str) -> &str {
    url.split_once("://").and_then(|(_, rest)| rest.split(['/', '?']).next()).unwrap_or_default()
}

fn parameter<'a>(url: &'a str, name: &str) -> Option<&'a str> {
    url.split_once('?')?.1.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

pub(super) fn without_login(url: &str) -> String {
    match authority(url).rsplit_once('@') {
        Some((login, _)) if login.contains(':') => url.replacen(login, "…", 1),
        _ => url.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::Found;

    #[test]
    fn a_key_goes_to_the_caches_that_it_names_and_what_fits_nothing_goes_everywhere() {
        let urls = ["https://a.example/", "https://B.example:8443/nix?priority=1", "https://mirror.example"];
        let keys = vec!["a.example-1:x", "b.example:x", "team-2:x"];
        let found = Found { urls: urls.into(), keys, ..Found::default() };
        let paired = |key| urls.map(|url| found.pairs(key, url));
        assert_eq!(paired("a.example-1"), [true, false, true]);
        assert_eq!(paired("b.example"), [false, true, true]);
        assert_eq!(paired("team-2"), [true, true, true]);
    }
}
