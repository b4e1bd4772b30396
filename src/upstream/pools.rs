//! All pools of the process. There is one for each origin, transport and set of credentials,
//! whatever the route, client or worker, so nothing about a client splits its crowd.
//! That is part of promise 1.
//!
//! A pool is held only weakly here, and ends with the last of its users.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::Instant;

use super::{
    dial::{CustomDial, Dialler},
    open_sockets::OpenSockets,
    pool::Pool,
    resolve::system_lookup,
    tls_config::client_config,
};
use crate::{
    config::{ClientTls, Transport},
    failure::UpstreamError,
    net::url::{Host, Origin},
};

pub struct Pools {
    custom_dial: Option<CustomDial>,
    open_sockets: Arc<OpenSockets>,
    /// The system's root certificates, or the bundled ones if it has none.
    roots: Arc<RootCertStore>,
    /// The TLS configurations in use. Pools with the same TLS settings share one.
    tls: Mutex<HashMap<ClientTls, Weak<ClientConfig>>>,
    pools: Mutex<HashMap<PoolKey, Weak<Pool>>>,
}

/// All that decides which requests may share a connection.
#[derive(PartialEq, Eq, Hash)]
pub struct PoolKey {
    pub origin: Origin,
    /// The origin's host as written, since a last dot can lead DNS to another machine.
    pub host: Host,
    pub transport: Arc<Transport>,
    /// Keeps apart requests with different credentials. See `Connector::partitioned_by`.
    pub partition: Option<u64>,
}

impl Pools {
    pub fn new() -> Arc<Self> {
        Self::through(None)
    }

    /// With a `custom_dial`, all connections go through it.
    pub fn through(custom_dial: Option<CustomDial>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            tracing::debug!("the system has no root certificates; using the bundled ones");
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        Arc::new(Self {
            custom_dial,
            open_sockets: Arc::default(),
            roots: Arc::new(roots),
            tls: Mutex::default(),
            pools: Mutex::default(),
        })
    }

    /// The pool for `key`, which is made if there is none.
    pub fn pool(&self, key: PoolKey) -> Result<Arc<Pool>, UpstreamError> {
        let mut pools = self.pools.lock();
        if let Some(pool) = pools.get(&key).and_then(Weak::upgrade) {
            return Ok(pool);
        }
        let tls = self.tls_config(&key.transport.tls)?;
        let mut dialler =
            Dialler::new(key.origin.clone(), key.transport.clone(), tls, system_lookup())?;
        dialler.custom_dial = self.custom_dial.clone();
        dialler.open_sockets = self.open_sockets.clone();
        let pool = Pool::new(dialler);
        pools.insert(key, Arc::downgrade(&pool));
        Ok(pool)
    }

    /// Closes connections that are idle or old, and forgets pools that no one uses.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.pools.lock().retain(|_, pool| {
            let Some(pool) = pool.upgrade() else { return false };
            pool.sweep(now);
            true
        });
        self.tls.lock().retain(|_, config| config.strong_count() > 0);
    }

    /// Closes the connections that have been idle for `idle` or longer, to free their memory.
    pub fn close_idle(&self, idle: Duration) {
        let now = Instant::now();
        for pool in self.pools.lock().values().filter_map(Weak::upgrade) {
            pool.close_idle(idle, now);
        }
    }

    pub fn open_sockets(&self) -> &OpenSockets {
        &self.open_sockets
    }

    fn tls_config(&self, settings: &ClientTls) -> Result<Arc<ClientConfig>, UpstreamError> {
        let mut configs = self.tls.lock();
        if let Some(config) = configs.get(settings).and_then(Weak::upgrade) {
            return Ok(config);
        }
        let config = Arc::new(client_config(&self.roots, settings)?);
        configs.insert(settings.clone(), Arc::downgrade(&config));
        Ok(config)
    }
}
