//! The keys that name PEM files. Each block of such a file is used, or gets a warning.

use std::convert::Infallible;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{
    node::Node,
    pem::{self, KeyedCertificate},
};

/// Reads the two files of a `tls` section, if it names either.
pub fn certificate(tls: &Node) -> Option<KeyedCertificate> {
    if !tls.has_key("cert_file") && !tls.has_key("key_file") {
        return None;
    }
    let cert_file = tls.get("cert_file").required("name the certificate that goes with key_file");
    let key_file = tls.get("key_file").required("name the key that goes with cert_file");
    let chain = cert_file.parse_file(pem::certificates);
    let key = key_file.parse_secret_file(pem::private_key);
    let chain = chain?;
    let key = key?;
    warn_of_unused_blocks(&cert_file, &chain, Some(&key));
    warn_of_unused_blocks(&key_file, &chain, Some(&key));
    cert_file.accept(KeyedCertificate::new(chain, key))
}

/// Reads the certificates to trust from a `ca_file`, if it is set.
pub fn roots(ca_file: &Node) -> Option<Vec<CertificateDer<'static>>> {
    let roots = ca_file.parse_file(pem::read_roots)?;
    warn_of_unused_blocks(ca_file, &roots, None);
    Some(roots)
}

fn warn_of_unused_blocks(
    file: &Node,
    certificates: &[CertificateDer],
    key: Option<&PrivateKeyDer>,
) {
    let objections =
        file.parse_file(|pem| Ok::<_, Infallible>(pem::unused_blocks(pem, certificates, key)));
    for objection in objections.unwrap_or_default() {
        file.warn(objection);
    }
}
