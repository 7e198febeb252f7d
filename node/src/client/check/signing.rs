//! Having the home's node sign what a check saw.
//!
//! An attestation names a path and its inputs for good, and a system holds private files. So by default
//! only a derivation is signed whose output a public cache also has: one that answers without credentials,
//! with a signature that this machine trusts and did not make.

use anyhow::{Context, Result, bail};
use attest_protocol::PublicKey;

use super::{CheckOptions, Event, package::Package, report::Signing};
use crate::{
    client::Client,
    home::{CacheUrl, Home},
    nars::BuildArchive,
    nix::{About, is_url_of},
    upstream::{Http, Unreachable},
    verdicts::signatures_in,
};

pub(super) struct Signer {
    client: Client,
    http: Http,
    /// `None` if private paths are signed too.
    public: Option<(Vec<CacheUrl>, Vec<PublicKey>)>,
    outcome: Signing,
}

impl Signer {
    /// Fails now, and not after hours, if there is no node to sign or nothing that it would sign.
    pub(super) fn new(
        home: &Home,
        about: &About,
        options: &CheckOptions,
        watch: &mut dyn FnMut(Event),
    ) -> Result<Self> {
        home.expect_open()?;
        let client = Client::new(home.clone());
        let status = client.status().context("--attest signs through the node")?;
        let own = status.trust.signers.iter().find(|it| it.key.id() == status.identity.public_key.id());
        if own.is_none_or(|signer| signer.operator.is_none()) {
            let key = &status.identity.public_key;
            watch(Event::Warning(&format!(
                "this node does not count its own builds; run `attest trust add {key}`"
            )));
        }
        let listed = |name| about.settings.get(name).into_iter().flat_map(|words| words.split_whitespace());
        let urls = status.trust.caches.iter().map(|cache| cache.url.as_str()).chain(listed("substituters"));
        let urls = urls
            .filter(|url| !is_url_of(url, &status.identity.http))
            .filter_map(|url| CacheUrl::try_from(url.to_owned()).ok());
        let mut caches =
            Vec::from_iter(urls.chain(home.config()?.cache.mirrors).filter(|cache| !cache.has_login()));
        let mut seen = std::collections::HashSet::new();
        caches.retain(|cache| seen.insert(cache.to_string()));
        let mut keys =
            Vec::from_iter(status.trust.caches.iter().filter(|it| it.votes).map(|it| it.key.clone()));
        keys.extend(
            listed("trusted-public-keys")
                .filter_map(|key| key.parse().ok())
                .filter(|key| home.may_vote(key).is_ok()),
        );
        if caches.is_empty() && !options.include_private {
            watch(Event::Warning(
                "no public cache is known, so nothing is signed; see `attest trust cache`, or pass --include-private",
            ));
        }
        Ok(Self {
            client,
            http: Http::anonymous(&about.settings),
            public: (!options.include_private).then_some((caches, keys)),
            outcome: Signing::default(),
        })
    }

    /// A failure does not end the check, since the next run can sign its builds.
    pub(super) fn sign(&mut self, package: &Package, archive: &BuildArchive) {
        if package.record.builds.is_empty() || package.tainted_by.is_some() {
            return;
        }
        let sent = self.is_public(package).and_then(|is_public| {
            is_public.then(|| self.client.sign_builds(&package.record.builds, archive)).transpose()
        });
        match sent {
            Ok(Some(signed)) => self.outcome.signed += signed,
            Ok(None) => self.outcome.private += 1,
            Err(error) => self.outcome.problem = Some(format!("{error:#}")),
        }
    }

    pub(super) fn finish(self) -> Signing {
        self.outcome
    }

    fn is_public(&self, package: &Package) -> Result<bool> {
        let Some((caches, keys)) = &self.public else { return Ok(true) };
        let mut away = None;
        for (cache, output) in
            caches.iter().flat_map(|cache| package.outputs.iter().map(move |it| (cache, it.path())))
        {
            let signed = self.http.cache(cache).narinfo(output.digest()).and_then(|found| {
                found.map_or(Ok(Vec::new()), |narinfo| signatures_in(&narinfo, output.digest(), keys))
            });
            match signed {
                Ok(signatures) if signatures.iter().any(|it| it.info().path == *output) => return Ok(true),
                Err(error) if error.is::<Unreachable>() => {
                    away = Some(format!("cannot ask {cache} what is public: {error}"))
                }
                _ => {}
            }
        }
        away.map_or(Ok(false), |problem| bail!(problem))
    }
}
