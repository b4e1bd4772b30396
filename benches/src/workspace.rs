//! A temporary directory for configs and logs, with a fresh P-256 certificate in it.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig, version::TLS13};
use tempfile::TempDir;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::client::Http;

pub struct Workspace {
    directory: TempDir,
    client: ClientConfig,
    server: ServerConfig,
}

impl Workspace {
    pub fn new() -> Result<Self> {
        Self::for_address(Ipv4Addr::LOCALHOST)
    }

    /// The certificate is valid for `localhost` and for this address.
    pub fn for_address(address: Ipv4Addr) -> Result<Self> {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "CA");
        let authority = CertifiedIssuer::self_signed(
            authority,
            KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
        )?;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let certificate = CertificateParams::new(["localhost".into(), address.to_string()])?
            .signed_by(&key, &authority)?;

        // Clients and gateway offer nothing else, so every contender does the same cryptography.
        let provider = Arc::new(CryptoProvider {
            cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
            kx_groups: vec![aws_lc_rs::kx_group::X25519],
            ..aws_lc_rs::default_provider()
        });
        let mut roots = RootCertStore::empty();
        roots.add(authority.der().clone())?;
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_no_client_auth();
        client.resumption = rustls::client::Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_single_cert(
                vec![certificate.der().clone()],
                PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            )?;
        // Gateway connections are opened outside the measured time; resuming only shortens the run.
        server.ticketer = aws_lc_rs::Ticketer::new()?;

        let workspace = Self { directory: TempDir::with_prefix("relay-bench-")?, client, server };
        workspace.write("ca.pem", authority.pem())?;
        workspace.write("cert.pem", certificate.pem())?;
        workspace.write("key.pem", key.serialize_pem())?;
        workspace.write("cert-and-key.pem", certificate.pem() + &key.serialize_pem())?;
        Ok(workspace)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Replaces the file in one step, so that a relay that watches it never reads half of it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let (draft, path) = (self.path().join("draft"), self.path().join(name));
        fs::write(&draft, contents)?;
        fs::rename(draft, &path)?;
        Ok(path)
    }

    pub fn connector(&self, http: Http) -> TlsConnector {
        let mut config = self.client.clone();
        config.alpn_protocols = vec![http.alpn().into()];
        Arc::new(config).into()
    }

    pub fn acceptor(&self, http: Http) -> TlsAcceptor {
        let mut config = self.server.clone();
        config.alpn_protocols = vec![http.alpn().into()];
        Arc::new(config).into()
    }
}
