//! Certificates and keys, with advice on files that are not what they should be.

use std::{
    collections::HashSet,
    hash::{Hash, Hasher},
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustls::{
    InconsistentKeys, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::{parse_x509_certificate, time::ASN1Time};

use super::{
    pem_blocks::{Block, blocks},
    pem_error::{PemError, UnusedBlock},
};
use crate::net::CRYPTO;

/// RFC 7468's label for a certificate, and the two older ones that it names.
const CERTIFICATE_LABELS: [&str; 3] = ["CERTIFICATE", "X509 CERTIFICATE", "X.509 CERTIFICATE"];
const KEY_LABELS: [&str; 3] = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"];
/// OpenSSL writes this before an EC key, which names the same curve itself.
const CURVE_LABEL: &str = "EC PARAMETERS";

/// A certificate chain and the key that belongs to it.
#[derive(Clone)]
pub struct KeyedCertificate {
    pub certified: Arc<CertifiedKey>,
    pub not_before: SystemTime,
    pub not_after: SystemTime,
    /// False if it lists its uses, and `clientAuth` is not among them.
    pub is_for_clients: bool,
}

impl KeyedCertificate {
    /// Reads a file that holds both the chain and the key.
    pub fn from_pem(pem: &[u8]) -> Result<Self, PemError> {
        Self::new(certificates(pem)?, private_key(pem)?)
    }

    pub(super) fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, PemError> {
        let Some(Ok((_, leaf))) = chain.first().map(|leaf| parse_x509_certificate(leaf)) else {
            return Err(PemError::DamagedLeaf);
        };
        if let Some(index) = chain.iter().position(|der| !is_one_certificate(der)) {
            return Err(PemError::DamagedChain { number: index + 1 });
        }
        let not_before = system_time(leaf.validity().not_before);
        let not_after = system_time(leaf.validity().not_after);
        let is_for_clients = match leaf.extended_key_usage() {
            Ok(Some(usage)) => usage.value.client_auth,
            _ => true,
        };
        let certified = CertifiedKey::from_der(chain, key, &CRYPTO).map_err(explain_unusable)?;
        Ok(Self { certified: Arc::new(certified), not_before, not_after, is_for_clients })
    }

    /// What to tell the operator, if the certificate has expired.
    pub fn expired(&self) -> Option<PemError> {
        if SystemTime::now() <= self.not_after {
            return None;
        }
        Some(PemError::Expired(self.not_after))
    }
}

/// A chain has one key, so comparing chains is enough.
impl PartialEq for KeyedCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.certified.cert == other.certified.cert
    }
}

impl Eq for KeyedCertificate {}

impl Hash for KeyedCertificate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.certified.cert.hash(state);
    }
}

/// Reads certificates to trust, all of which must be usable as roots.
pub fn read_roots(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, PemError> {
    let roots = certificates(pem)?;
    let (_usable, damaged) = RootCertStore::empty().add_parsable_certificates(roots.clone());
    if damaged > 0 {
        return Err(PemError::DamagedRoot);
    }
    Ok(roots)
}

/// Reads all of a file's certificates, and at least one.
pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, PemError> {
    let blocks = blocks_or_advice(pem)?;
    let mut chain = Vec::new();
    for block in blocks.iter().filter(|block| is_certificate(block)) {
        chain.push(decode_block(block, "CERTIFICATE")?);
    }
    if !chain.is_empty() {
        return Ok(chain);
    }
    if blocks.iter().any(|block| block.label.ends_with("PRIVATE KEY")) {
        return Err(PemError::KeyInsteadOfCertificate);
    }
    match blocks.first() {
        Some(block) => Err(PemError::BlockInsteadOfCertificate(objection(block))),
        None => Err(PemError::NoCertificate),
    }
}

/// Reads a file's first key.
pub fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, PemError> {
    let blocks = blocks_or_advice(pem)?;
    if blocks.iter().any(is_encrypted) {
        return Err(PemError::EncryptedKey);
    }
    if let Some(block) = blocks.iter().find(|block| is_key(block)) {
        return decode_block(block, &block.label);
    }
    if blocks.iter().any(is_certificate) {
        return Err(PemError::CertificateInsteadOfKey);
    }
    Err(PemError::NoKey)
}

/// PKCS#8 says so in the label, and OpenSSL's older form in a header.
fn is_encrypted(block: &Block) -> bool {
    block.label.starts_with("ENCRYPTED") || block.base64.starts_with("Proc-Type:4,ENCRYPTED")
}

/// What to say of each block of a file that is neither one of the `certificates` nor the `key`
/// that are in use.
pub fn unused_blocks(
    pem: &[u8],
    certificates: &[CertificateDer],
    key: Option<&PrivateKeyDer>,
) -> Vec<UnusedBlock> {
    let certificates: HashSet<&CertificateDer> = certificates.iter().collect();
    let is_used = |block: &Block| {
        if is_certificate(block) {
            let decoded = decode_block::<CertificateDer>(block, "CERTIFICATE");
            decoded.is_ok_and(|der| certificates.contains(&der))
        } else if is_key(block) {
            let decoded = decode_block::<PrivateKeyDer>(block, &block.label);
            decoded.is_ok_and(|der| Some(&der) == key)
        } else {
            block.label == CURVE_LABEL && key.is_some()
        }
    };
    let blocks = blocks(pem).unwrap_or_default();
    blocks.iter().filter(|block| !is_used(block)).map(objection).collect()
}

fn objection(block: &Block) -> UnusedBlock {
    let Block { label, line, .. } = block;
    let fix = match label.as_str() {
        _ if is_certificate(block) => "a chain belongs in cert_file",
        _ if is_key(block) => "only the first key in key_file counts, so remove this one",
        "TRUSTED CERTIFICATE" => "if it is needed, convert it with `openssl x509 -in FILE`",
        "PKCS7" | "CMS" => "convert it with `openssl pkcs7 -print_certs -in FILE`",
        "X509 CRL" => "revocation lists are never checked, so remove it",
        _ => "remove it, or if it is a certificate, label it CERTIFICATE",
    };
    UnusedBlock { line: *line, label: label.clone(), fix }
}

fn blocks_or_advice(pem: &[u8]) -> Result<Vec<Block>, PemError> {
    blocks(pem).map_err(|why| advice_for_der(pem).unwrap_or(why))
}

fn is_certificate(block: &Block) -> bool {
    CERTIFICATE_LABELS.contains(&block.label.as_str())
}

fn is_key(block: &Block) -> bool {
    KEY_LABELS.contains(&block.label.as_str())
}

/// Has rustls decode a block as one with `label`, since it does that in constant time for keys.
fn decode_block<T: PemObject>(block: &Block, label: &str) -> Result<T, PemError> {
    let tidy = format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", block.base64);
    T::from_pem_slice(tidy.as_bytes()).map_err(|_| PemError::DamagedBlock { line: block.line })
}

fn is_one_certificate(der: &[u8]) -> bool {
    parse_x509_certificate(der).is_ok_and(|(rest, _)| rest.is_empty())
}

/// How to convert a DER file to PEM. The kinds differ in what their outer SEQUENCE starts with.
fn advice_for_der(bytes: &[u8]) -> Option<PemError> {
    const SEQUENCE: u8 = 0x30;
    const INTEGER: u8 = 0x02;
    let [SEQUENCE, length, rest @ ..] = bytes else { return None };
    // A length above 0x80 counts the bytes that hold the real length.
    let length_bytes = usize::from(length.saturating_sub(0x80));
    match rest.get(length_bytes..)? {
        // The integer, of one byte, is the format's version.
        [INTEGER, 1, 3, ..] => Some(PemError::Pfx),
        [INTEGER, 1, 0 | 1, ..] => Some(PemError::DerKey),
        [SEQUENCE, ..] => Some(PemError::DerCertificate),
        _ => None,
    }
}

fn explain_unusable(error: rustls::Error) -> PemError {
    match error {
        rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => PemError::KeyMismatch,
        error => PemError::Unusable(error),
    }
}

/// A date before 1970 becomes the start of that year.
fn system_time(date: ASN1Time) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(date.timestamp().max(0).unsigned_abs())
}
