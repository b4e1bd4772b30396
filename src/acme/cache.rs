//! The ACME account and certificate on disk. Names depend on the CA and the domains, so a
//! staging certificate is never served in production.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use aws_lc_rs::digest::{SHA256, digest};
use instant_acme::AccountCredentials;
use rcgen::KeyPair;
use serde_json::{Value, json};
use x509_parser::extensions::GeneralName;

use crate::{
    config::{Acme, KeyedCertificate, PemError},
    private_file::write_atomically,
};

pub struct Cache {
    /// JSON with the account's URL and key.
    account: PathBuf,
    /// The key and chain in one PEM file, so that they change together.
    certificate: PathBuf,
    /// JSON with the URL and key of an order whose certificate is not here yet.
    order: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot write the ACME cache {folder}: {error}; \
     set cache_dir to a folder that the relay may write"
)]
pub struct CacheError {
    folder: PathBuf,
    error: io::Error,
}

/// An order whose certificate has not been downloaded yet.
pub struct SavedOrder {
    pub url: String,
    /// The key that the certificate is for.
    pub key: KeyPair,
    pub age: Duration,
}

/// A cached certificate that may be served until there is one for the right names.
struct Candidate {
    certificate: KeyedCertificate,
    /// How many of the wanted names it has.
    shared_names: usize,
}

impl Cache {
    /// Fails if there is no certificate yet and the folder cannot be written: without a cache,
    /// restarts hit the CA's rate limits.
    pub fn open(settings: &Acme) -> Result<Self, CacheError> {
        Self::try_open(settings)
            .map_err(|error| CacheError { folder: settings.cache_dir.clone(), error })
    }

    fn try_open(settings: &Acme) -> io::Result<Self> {
        let folder = &settings.cache_dir;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let ca = fingerprint(&settings.directory.to_string());
        let names = names_fingerprint(settings, &settings.domains);
        let cache = Self {
            account: folder.join(format!("account-{ca}.json")),
            certificate: certificate_path(settings, &settings.domains),
            order: folder.join(format!("order-{names}.json")),
        };
        if !cache.certificate.exists() {
            let trial = folder.join(format!("writable-{}", std::process::id()));
            write_atomically(&trial, b"")?;
            fs::remove_file(trial)?;
        }
        Ok(cache)
    }

    pub fn account(&self) -> Option<AccountCredentials> {
        let json = fs::read(&self.account).ok()?;
        serde_json::from_slice(&json).ok()
    }

    pub fn save_account(&self, json: &[u8]) {
        save(&self.account, json);
    }

    /// Removes the account, and the order that belongs to it.
    pub fn forget_account(&self) {
        for path in [&self.account, &self.order] {
            let _ = fs::remove_file(path);
        }
    }

    pub fn certificate(&self) -> Option<KeyedCertificate> {
        let pem = fs::read(&self.certificate).ok()?;
        match read_certificate(&pem) {
            Ok(certificate) => Some(certificate),
            Err(error) => {
                let reason = error.to_string();
                tracing::warn!(reason, "the cached certificate is of no use; ordering a new one");
                None
            }
        }
    }

    /// Among this CA's certificates for other sets of names, the one that has most of these.
    pub fn closest_certificate(&self, settings: &Acme) -> Option<KeyedCertificate> {
        let entries = fs::read_dir(&settings.cache_dir).ok()?.flatten();
        let closest = entries
            .filter_map(|entry| read_candidate(&entry.path(), settings))
            .max_by_key(|candidate| (candidate.shared_names, candidate.certificate.not_after))?;
        Some(closest.certificate)
    }

    /// Saves a certificate, and removes the order that it came from.
    pub fn save_certificate(&self, pem: &str) {
        save(&self.certificate, pem.as_bytes());
        let _ = fs::remove_file(&self.order);
    }

    pub fn order(&self) -> Option<SavedOrder> {
        let json = fs::read(&self.order).ok()?;
        let saved: Value = serde_json::from_slice(&json).ok()?;
        let saved_at = self.order.metadata().ok()?.modified().ok()?;
        let age = saved_at.elapsed().unwrap_or_default();
        let url = saved["url"].as_str()?.to_owned();
        let key = KeyPair::from_pem(saved["key"].as_str()?).ok()?;
        Some(SavedOrder { url, key, age })
    }

    pub fn save_order(&self, url: &str, key: &KeyPair) {
        let json = json!({ "url": url, "key": key.serialize_pem() }).to_string();
        save(&self.order, json.as_bytes());
    }
}

fn save(path: &Path, contents: &[u8]) {
    if let Err(error) = write_atomically(path, contents) {
        tracing::error!(
            path = %path.display(),
            %error,
            "cannot write the ACME cache; a restart will order again"
        );
    }
}

/// Reads a key and its chain. An expired certificate is an error.
fn read_certificate(pem: &[u8]) -> Result<KeyedCertificate, PemError> {
    let certificate = KeyedCertificate::from_pem(pem)?;
    match certificate.expired() {
        Some(error) => Err(error),
        None => Ok(certificate),
    }
}

/// The certificate at `path`, if it is from this CA and has some of the wanted names.
fn read_candidate(path: &Path, settings: &Acme) -> Option<Candidate> {
    if path.extension()? != "pem" {
        return None;
    }
    let pem = fs::read(path).ok()?;
    let certificate = read_certificate(&pem).ok()?;
    let names = dns_names(&certificate)?;
    let shared_names = names.iter().filter(|name| settings.domains.contains(name)).count();
    // Another CA's certificate for the same names has another path.
    if shared_names == 0 || path != certificate_path(settings, &names) {
        return None;
    }
    Some(Candidate { certificate, shared_names })
}

/// A certificate's names, in lower case and sorted, as the settings list theirs.
fn dns_names(certificate: &KeyedCertificate) -> Option<Vec<String>> {
    let der = certificate.certified.cert.first()?;
    let (_, leaf) = x509_parser::parse_x509_certificate(der).ok()?;
    let Ok(Some(extension)) = leaf.subject_alternative_name() else { return None };
    let mut names = BTreeSet::new();
    for name in &extension.value.general_names {
        if let GeneralName::DNSName(name) = name {
            names.insert(name.to_ascii_lowercase());
        }
    }
    Some(names.into_iter().collect())
}

fn certificate_path(settings: &Acme, names: &[String]) -> PathBuf {
    settings.cache_dir.join(format!("certificate-{}.pem", names_fingerprint(settings, names)))
}

fn names_fingerprint(settings: &Acme, names: &[String]) -> String {
    fingerprint(&format!("{} {}", settings.directory, names.join(" ")))
}

/// The first eight bytes of the SHA-256 of `text`, in hex.
fn fingerprint(text: &str) -> String {
    let hash = digest(&SHA256, text.as_bytes());
    hash.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    /// Existing caches are found by these names.
    #[test]
    fn fingerprints_never_change() {
        assert_eq!(super::fingerprint("abc"), "ba7816bf8f01cfea");
    }
}
