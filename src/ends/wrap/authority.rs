//! A CA for one run. Its key never leaves memory, and only the program is told to trust it.

use std::{
    env,
    fs::{self, DirBuilder, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::PathBuf,
    sync::Arc,
};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use rustix::fs::{Access, access};
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use super::{
    companion_error::CompanionError,
    identities::{folder_in, state_folder},
};
use crate::net::{CRYPTO, url::Host};

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
}

/// The CA's certificate, in a file that is removed when this is dropped.
pub struct CertificateFile {
    pub path: PathBuf,
}

impl Authority {
    pub fn new() -> Result<Self, rcgen::Error> {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, "oblivious-relay wrap");
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self { issuer: CertifiedIssuer::self_signed(parameters, KeyPair::generate()?)? })
    }

    /// Accepts TLS as `host`, with a certificate that is made for it now.
    pub fn acceptor_for(&self, host: &Host) -> Option<TlsAcceptor> {
        let mut parameters = CertificateParams::new([host.canonical_name()]).ok()?;
        // Strict verifiers, such as Python's, ask for these.
        parameters.use_authority_key_identifier_extension = true;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate().ok()?;
        let chain = vec![parameters.signed_by(&key, &self.issuer).ok()?.der().clone()];
        let builder = ServerConfig::builder_with_provider(CRYPTO.clone())
            .with_safe_default_protocol_versions()
            .ok()?;
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let mut config = builder.with_no_client_auth().with_single_cert(chain, key).ok()?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Some(Arc::new(config).into())
    }
}

impl CertificateFile {
    pub fn write(authority: &Authority) -> Result<Self, CompanionError> {
        let mut random = [0; 8];
        aws_lc_rs::rand::fill(&mut random).map_err(io::Error::other)?;
        let name = format!("oblivious-relay-wrap-{}.pem", hex::encode(random));
        let path = std::path::absolute(private_folder().join(name))?;
        let unwritable =
            |error| CompanionError::UnwritableCertificate { path: path.clone(), error };
        let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        let mut file = created.map_err(unwritable)?;
        let written = Self { path: path.clone() };
        file.write_all(authority.issuer.pem().as_bytes()).map_err(unwritable)?;
        Ok(written)
    }
}

impl Drop for CertificateFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A folder in which no other user can make the file again, for a process that outlives the proxy
/// to trust. The shared one is the last resort.
fn private_folder() -> PathBuf {
    let runtime = folder_in("XDG_RUNTIME_DIR");
    for folder in runtime.into_iter().chain(state_folder()) {
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        if access(&folder, Access::WRITE_OK).is_ok() {
            return folder;
        }
    }
    env::temp_dir()
}
