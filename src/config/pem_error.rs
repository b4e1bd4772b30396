//! What can be wrong with a PEM file. Nothing here holds a block's contents, which may be a key.

use std::time::SystemTime;

#[derive(Debug, thiserror::Error)]
pub enum PemError {
    // Of the file's form. These words follow the file's name.
    #[error(
        "starts as UTF-16, and seems to go on as something else; \
         make each part PEM in UTF-8 before you join them"
    )]
    MixedEncodings,
    #[error(
        "has a block at line {line} that is cut short, or whose BEGIN and END lines do \
         not match; fetch it again"
    )]
    UnendedBlock { line: usize },
    #[error("has binary data at line {line}; make each part PEM in UTF-8 before you join them")]
    BinaryData { line: usize },
    #[error(
        "has data at line {line} that is in no block; \
         it needs a first line like -----BEGIN CERTIFICATE-----, with five plain dashes"
    )]
    StrayData { line: usize },
    #[error("has a damaged block at line {line}; fetch it again")]
    DamagedBlock { line: usize },
    #[error(
        "is a PFX file; convert it with `openssl pkcs12 -in FILE -nodes -out both.pem`, \
         and name that as both files"
    )]
    Pfx,
    #[error("is a key in DER; convert it with `openssl pkey -inform der -in FILE -out key.pem`")]
    DerKey,
    #[error(
        "is a certificate in DER; \
         convert it with `openssl x509 -inform der -in FILE -out cert.pem`"
    )]
    DerCertificate,

    // Of what the file holds. These follow its name too.
    #[error("holds no readable certificate; it must be PEM, with BEGIN CERTIFICATE")]
    NoCertificate,
    #[error(
        "holds no readable certificate, but a key; \
         check whether cert_file and key_file are swapped"
    )]
    KeyInsteadOfCertificate,
    #[error("holds no readable certificate, and {0}")]
    BlockInsteadOfCertificate(UnusedBlock),
    #[error("holds a damaged certificate; fetch it again")]
    DamagedRoot,
    #[error("holds no readable private key; it must be PEM: PKCS#8, PKCS#1 or SEC1")]
    NoKey,
    #[error(
        "holds no readable private key, but a certificate; \
         check whether cert_file and key_file are swapped"
    )]
    CertificateInsteadOfKey,
    #[error("holds a key with a passphrase; remove it with `openssl pkey`")]
    EncryptedKey,

    // Of a chain and its key. These stand alone.
    #[error("the certificate is damaged; fetch it again")]
    DamagedLeaf,
    #[error("certificate {number} of the chain is damaged; fetch it again")]
    DamagedChain { number: usize },
    #[error(
        "the certificate does not match the key; use the key that it was issued for, \
         and put the certificate before its chain"
    )]
    KeyMismatch,
    #[error(
        "the certificate or key cannot be used ({0}); use an X.509 v3 certificate \
         with an RSA key of 2048 bits or more, or an ECDSA or Ed25519 key"
    )]
    Unusable(rustls::Error),
    #[error("the certificate expired at {}", humantime::format_rfc3339_seconds(*.0))]
    Expired(SystemTime),
}

#[derive(Debug, thiserror::Error)]
#[error("has a block at line {line}, {label}, that is not used; {fix}")]
pub struct UnusedBlock {
    pub line: usize,
    pub label: String,
    pub fix: &'static str,
}
