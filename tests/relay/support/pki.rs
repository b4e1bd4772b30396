//! One test CA, and certificates from it.

use std::sync::{Arc, LazyLock};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

pub static CA: LazyLock<CertifiedIssuer<'static, KeyPair>> = LazyLock::new(|| {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, "Test CA");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
});

/// A self-signed certificate for the host `name`, which may or may not be fit to issue others.
pub fn issuer_named(
    name: &str,
    is_ca: IsCa,
    key_usages: Vec<KeyUsagePurpose>,
) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = CertificateParams::new([name.into()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = is_ca;
    parameters.key_usages = key_usages;
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

pub struct Leaf {
    pub certificate: String,
    pub key: String,
}

impl Leaf {
    pub fn new() -> Self {
        Self::with(KeyPair::generate().unwrap(), 2100)
    }

    pub fn with(key: KeyPair, expiry_year: i32) -> Self {
        let mut parameters =
            CertificateParams::new(["localhost", "127.0.0.1"].map(String::from)).unwrap();
        parameters.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
        Self {
            certificate: parameters.signed_by(&key, &CA).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    pub fn signed_by(issuer: &CertifiedIssuer<'_, KeyPair>) -> Self {
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        let certificate = parameters.signed_by(&key, issuer).unwrap().pem();
        Self { certificate, key: key.serialize_pem() }
    }

    pub fn der(&self) -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(self.certificate.as_bytes()).unwrap()
    }
}

pub fn server_tls(alpn: &str, demands_certificate: bool) -> Arc<ServerConfig> {
    server_tls_with(&Leaf::new(), &[alpn], demands_certificate)
}

pub fn server_tls_with(leaf: &Leaf, alpn: &[&str], demands_certificate: bool) -> Arc<ServerConfig> {
    let verifier = match demands_certificate {
        true => {
            WebPkiClientVerifier::builder_with_provider(roots(&CA.pem()), default_provider().into())
                .build()
                .unwrap()
        }
        false => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions();
    let key = PrivateKeyDer::from_pem_slice(leaf.key.as_bytes()).unwrap();
    let mut config = builder
        .unwrap()
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![leaf.der()], key)
        .unwrap();
    config.alpn_protocols = alpn.iter().map(|&name| name.into()).collect();
    Arc::new(config)
}

pub fn client_tls(
    alpn: &str,
    root_pem: &str,
    version: &'static rustls::SupportedProtocolVersion,
) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_protocol_versions(&[version]);
    let mut config = builder.unwrap().with_root_certificates(roots(root_pem)).with_no_client_auth();
    config.alpn_protocols = vec![alpn.into()];
    Arc::new(config)
}

fn roots(pem: &str) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()).unwrap();
    Arc::new(roots)
}
