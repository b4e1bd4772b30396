//! From TLS settings to the configuration that rustls dials with.

use std::sync::Arc;

use rustls::{ClientConfig, RootCertStore, client::WebPkiServerVerifier, sign::SingleCertAndKey};

use super::verifier::CertificateVerifier;
use crate::{
    config::ClientTls,
    failure::UpstreamError,
    net::{CRYPTO, may_issue},
};

/// A configuration that trusts `roots` and the extra ones in `settings`, and that shows our own
/// certificate if `settings` has one.
pub fn client_config(
    roots: &Arc<RootCertStore>,
    settings: &ClientTls,
) -> Result<ClientConfig, UpstreamError> {
    let verifier = verifier(roots, settings)?;
    let builder = ClientConfig::builder_with_provider(CRYPTO.clone())
        .with_safe_default_protocol_versions()
        .map_err(|_| UpstreamError::TlsProtocol)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &settings.certificate {
        Some(certificate) => {
            let certificate = SingleCertAndKey::from(certificate.certified.clone());
            builder.with_client_cert_resolver(Arc::new(certificate))
        }
        None => builder.with_no_client_auth(),
    };
    // Early data can be replayed.
    config.enable_early_data = false;
    Ok(config)
}

fn verifier(
    roots: &Arc<RootCertStore>,
    settings: &ClientTls,
) -> Result<CertificateVerifier, UpstreamError> {
    let mut roots = roots.clone();
    if !settings.extra_roots.is_empty() {
        let issuers = settings.extra_roots.iter().filter(|root| may_issue(root));
        Arc::make_mut(&mut roots).add_parsable_certificates(issuers.cloned());
    }
    let by_chain = WebPkiServerVerifier::builder_with_provider(roots, CRYPTO.clone())
        .build()
        .map_err(|_| UpstreamError::TlsProtocol)?;
    Ok(CertificateVerifier { by_chain, listed: settings.extra_roots.clone() })
}
