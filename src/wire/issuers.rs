//! Which of the certificates that an operator trusts may vouch for others.
//!
//! webpki takes any trusted certificate as an issuer. So a gateway whose own certificate is in a
//! `ca_file` could sign for every other name there.

use rustls::pki_types::CertificateDer;
use x509_parser::x509::X509Version;

/// By OpenSSL's rules, so that a file means to the relay what it means to curl.
pub fn may_issue(certificate: &CertificateDer<'_>) -> bool {
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else { return false };
    let (Ok(constraints), Ok(usage)) = (parsed.basic_constraints(), parsed.key_usage()) else {
        return false;
    };
    let signs_certificates = usage.map(|usage| usage.value.key_cert_sign());
    match (constraints, signs_certificates) {
        (_, Some(false)) => false,
        (Some(constraints), _) => constraints.value.ca,
        (None, Some(true)) => true,
        // Such a root is older than these extensions.
        (None, None) => parsed.version() == X509Version::V1 && parsed.subject() == parsed.issuer(),
    }
}
