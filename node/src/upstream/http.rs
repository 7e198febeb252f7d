//! One GET as Nix would make it: with its netrc file, its certificates and its proxy. It blocks.
//!
//! A cache can send the node elsewhere, by a redirect or by a narinfo's `URL`. It may not send it to an
//! address that is nearer than its own, where the node would reach what the cache cannot.

use std::{
    collections::{BTreeMap, HashMap},
    error::Error,
    io::{self, ErrorKind, Read},
    net::ToSocketAddrs,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use attest_protocol::text;
use parking_lot::Mutex;
use reqwest::{
    Proxy, Url,
    blocking::{Client, Response},
    dns::{Addrs, Name, Resolve, Resolving},
    header::{self, HeaderMap},
    redirect,
};

use super::{BROKE_OFF, USER_AGENT, Unreachable, locations::Locations, netrc, proxy, tls};
use crate::{
    base::{
        files,
        limits::{CACHE_QUESTIONS, DOWNLOADS, PATIENCE, SMALL_DOWNLOADS},
    },
    home::{CacheUrl, Home, Scope},
};

/// A cache that is down must not stall an install for long.
const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// The pauses before a second and a third try.
const RETRY_AFTER: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
/// As many as Nix follows.
const REDIRECTS: usize = 10;
/// Each has a thread and its own connections. With one more, all are made anew.
const CLIENTS: usize = 32;
const TOO_NEAR: &str = "it points to a loopback or private address that is nearer than its own";

/// The way to caches.
pub(crate) struct Http {
    authorities: Option<PathBuf>,
    /// Nix's netrc file and the home with the saved logins, unless it sends no credentials.
    logins: Option<(PathBuf, Home)>,
    clients: Mutex<HashMap<Route, Client>>,
    pub(super) locations: Locations,
}

/// All that a connection depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Route {
    proxy: Option<String>,
    nearest: Scope,
    has_tls: bool,
    identity: Option<[PathBuf; 2]>,
}

/// The head of an answer, with the body yet to be read.
pub(super) struct Answer {
    response: Response,
    deadline: Instant,
    /// The nearest addresses that this answer may send the node to.
    pub reach: Scope,
}

impl Http {
    /// With the logins in Nix's `settings`, and those that a home has saved.
    pub(crate) fn new(settings: &BTreeMap<String, String>, home: &Home) -> Self {
        let netrc = settings.get("netrc-file").map(PathBuf::from).unwrap_or_default();
        Self { logins: Some((netrc, home.clone())), ..Self::anonymous(settings) }
    }

    /// For learning what anyone can have.
    pub(crate) fn anonymous(settings: &BTreeMap<String, String>) -> Self {
        let (authorities, locations) = (tls::authorities(settings), Locations::new());
        Self { authorities, logins: None, clients: Mutex::default(), locations }
    }

    /// Gets a file of a cache, by a relative or a full URL, from no address nearer than `nearest`.
    /// `None` means that there is no such file.
    pub(super) fn get(
        &self,
        cache: &CacheUrl,
        file: &str,
        nearest: Scope,
        within: Duration,
    ) -> Result<Option<Answer>> {
        self.get_unless(cache, file, nearest, within, &HeaderMap::new())
    }

    /// The same with conditions, under which the answer may be that the file is unchanged.
    pub(super) fn get_unless(
        &self,
        cache: &CacheUrl,
        file: &str,
        mut nearest: Scope,
        within: Duration,
        conditions: &HeaderMap,
    ) -> Result<Option<Answer>> {
        let saved = self.logins.as_ref().map(|(_, home)| home.with_login(cache));
        let mut url = cache.file(file)?;
        for _ in 0..=REDIRECTS {
            let answer = self.try_often(cache, saved.as_ref(), &url, nearest, within, conditions)?;
            match (answer.response.status().as_u16(), answer.header(header::LOCATION.as_str())) {
                (200, _) => return Ok(Some(answer)),
                (304, _) if !conditions.is_empty() => return Ok(Some(answer)),
                (301..=303 | 307 | 308, Some(location)) => {
                    url = CacheUrl::follow(&url, location)?;
                    nearest = answer.reach;
                }
                // S3 says 403 for a file that it does not have.
                (403 | 404 | 410, _) => return Ok(None),
                (401, _) => {
                    return Err(Unreachable::login(self.logins.as_ref().map(|(netrc, _)| &**netrc)).into());
                }
                (407, _) => return Err(Unreachable("the proxy wants a login (HTTP 407)".into()).into()),
                (status, _) => return Err(Unreachable(format!("it answers with HTTP {status}")).into()),
            }
        }
        Err(Unreachable(format!("it redirects more than {REDIRECTS} times")).into())
    }

    /// Like Nix, it tries again after a fault that is likely to pass.
    fn try_often(
        &self,
        cache: &CacheUrl,
        saved: Option<&CacheUrl>,
        url: &Url,
        nearest: Scope,
        within: Duration,
        conditions: &HeaderMap,
    ) -> Result<Answer> {
        let (proxy, is_own) = (proxy::for_url(url), cache.is_origin_of(url));
        // A name is checked as it is resolved. A proxy resolves it by itself, so that is the best that can be done.
        let place = CacheUrl::address_in(url)
            .map(Scope::of_ip)
            .or_else(|| proxy.as_ref().map(|_| resolved_scope(url)));
        if place.is_some_and(|place| place < nearest) {
            return Err(anyhow!(TOO_NEAR));
        }
        let route = Route {
            nearest: if place.is_some() { Scope::Machine } else { nearest },
            has_tls: url.scheme() == "https"
                || proxy.as_ref().is_some_and(|(_, proxy)| proxy.starts_with("https")),
            identity: saved.filter(|_| is_own).and_then(CacheUrl::identity),
            proxy: proxy.as_ref().map(|(_, proxy)| proxy.clone()),
        };
        let through = proxy.map(|(name, _)| format!(" through the proxy in `{name}`")).unwrap_or_default();
        let unreachable =
            |cause: &str| Unreachable(format!("it cannot be reached{through}: {}", text::one_line(cause)));
        let client = self.client(route).map_err(|error| unreachable(&format!("{error:#}")))?;
        let login = saved.filter(|_| is_own).and_then(CacheUrl::login).or_else(|| self.in_netrc(cache, url));
        let call = || {
            let request = client
                .get(url.clone())
                .header(header::ACCEPT_ENCODING, "zstd, br, gzip")
                .headers(conditions.clone());
            // A request's own limit is for all of it, and takes the place of the limit on silence.
            let request = if within < PATIENCE { request.timeout(within) } else { request };
            login
                .iter()
                .fold(request, |request, (user, password)| request.basic_auth(user, Some(password)))
                .send()
        };
        let mut answer = call();
        for pause in RETRY_AFTER {
            if is_passing(&answer) {
                thread::sleep(pause);
                answer = call();
            }
        }
        let response = answer.map_err(|error| match root_cause(&error.without_url()) {
            cause if cause == TOO_NEAR => anyhow!(TOO_NEAR),
            cause => unreachable(&cause).into(),
        })?;
        let reach = place.or(response.remote_addr().map(|at| Scope::of_ip(at.ip()))).unwrap_or(Scope::Public);
        Ok(Answer { response, deadline: Instant::now() + within, reach })
    }

    /// The file is read each time, since tokens in it get renewed. A cache with TLS cannot have a login sent without.
    fn in_netrc(&self, cache: &CacheUrl, url: &Url) -> Option<netrc::Login> {
        let (file, _) = self.logins.as_ref().filter(|_| url.scheme() == "https" || !cache.has_tls())?;
        netrc::login(
            &files::read_text(file).ok()?,
            url.host_str()?.trim_matches(['[', ']']),
            cache.is_origin_of(url),
        )
    }

    fn client(&self, route: Route) -> Result<Client> {
        let mut clients = self.clients.lock();
        if let Some(client) = clients.get(&route) {
            return Ok(client.clone());
        }
        let tls = if route.has_tls {
            tls::config(self.authorities.as_deref(), route.identity.as_ref())
        } else {
            tls::unused()
        };
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls?)
            .dns_resolver(Arc::new(Resolver(route.nearest)))
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_WITHIN)
            .timeout(PATIENCE)
            .pool_max_idle_per_host(CACHE_QUESTIONS.max(SMALL_DOWNLOADS + DOWNLOADS))
            .pool_idle_timeout(PATIENCE / 2)
            .user_agent(USER_AGENT)
            .no_proxy();
        if let Some(proxy) = &route.proxy {
            builder = builder.proxy(Proxy::all(proxy).map_err(|_| anyhow!("that is no proxy's URL"))?);
        }
        if clients.len() == CLIENTS {
            clients.clear();
        }
        Ok(clients.entry(route).insert_entry(builder.build()?).get().clone())
    }
}

impl Answer {
    pub(super) fn is_unchanged(&self) -> bool {
        self.response.status() == reqwest::StatusCode::NOT_MODIFIED
    }

    /// The condition under which a later request gets this file only if it has changed.
    pub(super) fn conditions(&self) -> HeaderMap {
        let names =
            [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
        let given = names
            .into_iter()
            .find_map(|(told, asked)| Some((asked, self.response.headers().get(told)?.clone())));
        given.into_iter().collect()
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.response.headers().get(name)?.to_str().ok()
    }
}

/// An error of the connection holds an [`Unreachable`], which tells it from one of a decoder.
impl Read for Answer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = if Instant::now() < self.deadline {
            self.response.read(buffer)
        } else {
            Err(ErrorKind::TimedOut.into())
        };
        read.map_err(|error| io::Error::other(Unreachable(format!("{BROKE_OFF}: {}", root_cause(&error)))))
    }
}

/// Gives only the addresses that are at least so far away. The connection is then made to those, so a name
/// cannot change its meaning between the check and its use.
struct Resolver(Scope);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let nearest = self.0;
        Box::pin(async move {
            let all = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let far = Vec::from_iter(all.filter(|address| Scope::of_ip(address.ip()) >= nearest));
            if far.is_empty() { Err(TOO_NEAR.into()) } else { Ok(Box::new(far.into_iter()) as Addrs) }
        })
    }
}

/// A name that only the proxy can resolve counts as public.
fn resolved_scope(url: &Url) -> Scope {
    let host = url.host_str().unwrap_or_default();
    if Scope::is_localhost(host) {
        return Scope::Machine;
    }
    let addresses = (host, 0).to_socket_addrs().into_iter().flatten();
    addresses.map(|address| Scope::of_ip(address.ip())).min().unwrap_or(Scope::Public)
}

/// A refused connection is not among these, so that a laptop without a network waits for nothing.
fn is_passing(answer: &reqwest::Result<Response>) -> bool {
    match answer {
        Ok(response) => matches!(response.status().as_u16(), 408 | 429 | 500 | 502..=504),
        Err(error) => !error.is_connect() && !error.is_timeout() && error.is_request(),
    }
}

/// The outer errors name the URL, whose query may be a secret.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .last()
        .map(ToString::to_string)
        .unwrap_or_default()
}
