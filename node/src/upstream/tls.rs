//! Whom to believe over TLS: those whom Nix believes.

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

use crate::base::{files, limits};

/// Where systems keep their authorities. The first that can be read counts, as it does for Debian's Nix.
const SYSTEM: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
    "/nix/var/nix/profiles/default/etc/ssl/certs/ca-bundle.crt",
];

/// Nix's own file of authorities. Before 2.15 only a variable names it.
pub(super) fn authorities(settings: &BTreeMap<String, String>) -> Option<PathBuf> {
    let variables = ["NIX_SSL_CERT_FILE", "SSL_CERT_FILE"].into_iter().filter_map(env::var_os);
    settings
        .get("ssl-cert-file")
        .map(Into::into)
        .into_iter()
        .chain(variables)
        .find(|file| !file.is_empty())
        .map(Into::into)
}

/// For a client that speaks no TLS, and so need not read a hundred certificates.
pub(super) fn unused() -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

/// `identity` is the client's certificate and its key.
pub(super) fn config(authorities: Option<&Path>, identity: Option<&[PathBuf; 2]>) -> Result<ClientConfig> {
    let own =
        authorities.and_then(|file| certificates(file).inspect_err(|error| tracing::warn!("{error:#}")).ok());
    let system = SYSTEM.into_iter().find_map(|file| certificates(Path::new(file)).ok());
    let (listed, mut roots) =
        (Vec::from_iter(own.into_iter().chain(system).flatten()), RootCertStore::empty());
    roots.add_parsable_certificates(listed.clone());
    let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), default_provider().into()).build();
    let usual =
        usual.context("this machine has no certificate authorities; set `ssl-cert-file` in nix.conf")?;
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier { usual, listed }));
    let Some([certificate, key]) = identity else { return Ok(builder.with_no_client_auth()) };
    let secret = PrivateKeyDer::from_pem_slice(&files::read(key, limits::SETTINGS_BYTES)?).ok();
    let secret = secret.with_context(|| format!("{} has no private key in PEM form", key.display()))?;
    Ok(builder.with_client_auth_cert(certificates(certificate)?, secret)?)
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    Ok(CertificateDer::pem_slice_iter(&files::read(file, limits::SETTINGS_BYTES)?).flatten().collect())
}

/// The usual checks, with one exception that Nix makes too: a server may show the very certificate that is
/// listed as an authority. That is what `openssl req -x509` makes for a cache at home.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(shown, chain, name, ocsp, now) {
            // The dates are checked before this, and the name after it.
            Err(error)
                if self.listed.contains(shown) && format!("{error:?}").contains("CaUsedAsEndEntity") =>
            {
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            checked => checked,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
