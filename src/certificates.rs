//! The certificate that a listener shows. A reload or an ACME renewal replaces it while serving.

use std::{collections::HashMap, fmt, sync::Arc, time::SystemTime};

use parking_lot::{Mutex, RwLock};
use rustls::{
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use crate::{config::KeyedCertificate, telemetry::Validity};

/// The protocol that a CA offers when it checks a TLS-ALPN-01 challenge.
pub const ACME_ALPN: &[u8] = b"acme-tls/1";

pub struct Certificates {
    /// What the metrics call this certificate.
    label: String,
    /// The certificate being served; `None` until a CA has issued the first.
    current: RwLock<Option<KeyedCertificate>>,
    /// TLS-ALPN-01 answers by domain, while an order is open.
    pub challenges: Mutex<HashMap<String, Arc<CertifiedKey>>>,
}

impl Certificates {
    pub fn new(label: String) -> Arc<Self> {
        Arc::new(Self { label, current: RwLock::default(), challenges: Mutex::default() })
    }

    pub fn install(&self, certificate: &KeyedCertificate) {
        *self.current.write() = Some(certificate.clone());
    }

    pub fn current(&self) -> Option<KeyedCertificate> {
        self.current.read().clone()
    }

    /// When the certificate is valid. One that was never issued counts as long
    /// expired, so that alerts fire.
    pub fn validity(&self) -> Validity {
        let period = match self.current() {
            Some(certificate) => certificate.not_before..certificate.not_after,
            None => SystemTime::UNIX_EPOCH..SystemTime::UNIX_EPOCH,
        };
        Validity { label: self.label.clone(), period }
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let is_challenge = hello.alpn().is_some_and(|offered| offered.eq([ACME_ALPN]));
        if is_challenge {
            return self.challenges.lock().get(hello.server_name()?).cloned();
        }
        Some(self.current()?.certified)
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.label)
    }
}
