//! Checks a server's certificate: by its chain, or as the very one that the operator listed.
//!
//! `openssl req -x509` makes a certificate that calls itself a CA and has only a common name.
//! webpki refuses both, while curl accepts it from a CA file, and so do we.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

#[derive(Debug)]
pub struct CertificateVerifier {
    pub by_chain: Arc<WebPkiServerVerifier>,
    /// Certificates that the operator listed. A server that shows one of them needs no chain.
    pub listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.listed.iter().any(|listed| listed == leaf) {
            verify_listed(leaf, name, now)?;
            return Ok(ServerCertVerified::assertion());
        }
        self.by_chain.verify_server_cert(leaf, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_chain.supported_verify_schemes()
    }
}

/// Checks the dates and the name of a listed certificate. Its common name counts only if it has no
/// alternative names.
fn verify_listed(
    leaf: &CertificateDer<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    let validity = parsed.validity();
    let now = now.as_secs() as i64;
    if now < validity.not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > validity.not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    let has_only_common_name = matches!(parsed.subject_alternative_name(), Ok(None));
    if !has_only_common_name {
        return verify_server_name(&ParsedCertificate::try_from(leaf)?, name);
    }
    let common_name =
        parsed.subject().iter_common_name().last().and_then(|name| name.as_str().ok());
    match common_name {
        Some(common_name) if covers(common_name, name) => Ok(()),
        _ => Err(CertificateError::NotValidForName.into()),
    }
}

/// Whether `common_name` is `name`, or a wildcard for its first label.
fn covers(common_name: &str, name: &ServerName<'_>) -> bool {
    if let Some(parent) = common_name.strip_prefix("*.")
        && let ServerName::DnsName(name) = name
    {
        let Some((_, rest)) = name.as_ref().split_once('.') else { return false };
        return rest.eq_ignore_ascii_case(parent);
    }
    common_name.eq_ignore_ascii_case(&name.to_str())
}
