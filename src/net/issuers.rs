//! Which of the certificates that an operator trusts may vouch for others.
//!
//! webpki takes any trusted certificate as an issuer. So a gateway whose own certificate is in a
//! `ca_file` could sign for every other name there.

use rustls::pki_types::CertificateDer;
use x509_parser::x509::X509Version;

/// Whether `certificate` may sign others. This follows OpenSSL's rules, so that a file means to the
/// relay what it means to curl.
pub fn may_issue(certificate: &CertificateDer<'_>) -> bool {
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else { return false };
    let Ok(constraints) = parsed.basic_constraints() else { return false };
    let Ok(usage) = parsed.key_usage() else { return false };

    if let Some(usage) = &usage
        && !usage.value.key_cert_sign()
    {
        return false;
    }
    if let Some(constraints) = constraints {
        return constraints.value.ca;
    }
    if usage.is_some() {
        // It allows signing certificates, or it would have been refused above.
        return true;
    }
    // Only a root that is older than these extensions may do without both.
    parsed.version() == X509Version::V1 && parsed.subject() == parsed.issuer()
}
