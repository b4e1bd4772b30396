//! All pools of the process. There is one for each origin, transport and set of credentials,
//! whatever the route, client or worker, so nothing about a client splits its crowd.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore, client::WebPkiServerVerifier, sign::SingleCertAndKey};
use tokio::time::Instant;

use super::{
    dial::{Dialler, Tunnel},
    pool::Pool,
    resolve::system_lookup,
    verifier::Verifier,
};
use crate::{
    config::{ClientTls, Transport},
    failure::UpstreamError,
    wire::{CRYPTO, may_issue, url::Origin},
};

pub struct Pools {
    tunnel: Option<Tunnel>,
    roots: Arc<RootCertStore>,
    tls: Mutex<HashMap<ClientTls, Weak<ClientConfig>>>,
    pools: Mutex<HashMap<PoolKey, Weak<Pool>>>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct PoolKey {
    pub origin: Origin,
    pub transport: Arc<Transport>,
    pub partition: Option<u64>,
}

impl Pools {
    pub fn new() -> Arc<Self> {
        Self::through(None)
    }

    /// With a `tunnel`, all connections go through it.
    pub fn through(tunnel: Option<Tunnel>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            tracing::debug!("the system has no root certificates; using the bundled ones");
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        Arc::new(Self {
            tunnel,
            roots: Arc::new(roots),
            tls: Mutex::default(),
            pools: Mutex::default(),
        })
    }

    pub fn pool(&self, key: PoolKey) -> Result<Arc<Pool>, UpstreamError> {
        let mut pools = self.pools.lock();
        if let Some(pool) = pools.get(&key).and_then(Weak::upgrade) {
            return Ok(pool);
        }
        let tls = self.tls_config(&key.transport.tls)?;
        let mut dialler =
            Dialler::new(key.origin.clone(), key.transport.clone(), tls, system_lookup())?;
        dialler.tunnel = self.tunnel.clone();
        let pool = Pool::new(dialler);
        pools.insert(key, Arc::downgrade(&pool));
        Ok(pool)
    }

    /// Closes connections that are idle or old, and forgets pools that no one uses.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.pools
            .lock()
            .retain(|_, pool| pool.upgrade().inspect(|pool| pool.sweep(now)).is_some());
        self.tls.lock().retain(|_, config| config.strong_count() > 0);
    }

    /// Closes the connections that have been idle for `idle` or longer, to free their memory.
    pub fn close_idle(&self, idle: Duration) {
        let now = Instant::now();
        for pool in self.pools.lock().values().filter_map(Weak::upgrade) {
            pool.close_idle(idle, now);
        }
    }

    fn tls_config(&self, settings: &ClientTls) -> Result<Arc<ClientConfig>, UpstreamError> {
        let mut configs = self.tls.lock();
        if let Some(config) = configs.get(settings).and_then(Weak::upgrade) {
            return Ok(config);
        }
        let mut roots = self.roots.clone();
        if !settings.extra_roots.is_empty() {
            let issuers = settings.extra_roots.iter().filter(|root| may_issue(root));
            Arc::make_mut(&mut roots).add_parsable_certificates(issuers.cloned());
        }
        let builder = ClientConfig::builder_with_provider(CRYPTO.clone())
            .with_safe_default_protocol_versions();
        let by_chain = WebPkiServerVerifier::builder_with_provider(roots, CRYPTO.clone()).build();
        let verifier = Verifier {
            by_chain: by_chain.map_err(|_| UpstreamError::TlsProtocol)?,
            listed: settings.extra_roots.clone(),
        };
        let builder = builder
            .map_err(|_| UpstreamError::TlsProtocol)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &settings.identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
                identity.certified.clone(),
            ))),
            None => builder.with_no_client_auth(),
        };
        // Early data can be replayed.
        config.enable_early_data = false;
        let config = Arc::new(config);
        configs.insert(settings.clone(), Arc::downgrade(&config));
        Ok(config)
    }
}
