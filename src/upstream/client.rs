//! A URL together with the connections that reach it.
//!
//! Promise 1: a request's connection comes from a pool that was chosen when the `Upstream` was
//! made, with no regard to any client.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Response,
    header::{ACCEPT_ENCODING, CONTENT_LENGTH, USER_AGENT},
};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::{
    BufferedResponse, Download, RequestHead,
    pool::Pool,
    pools::{PoolKey, Pools},
    retry,
    upload::Upload,
};
use crate::{
    body::{IncomingBody, progress::Progress},
    config::{ClientTls, Transport},
    failure::UpstreamError,
    net::{socket::Socket, url::Url},
};

/// The default `User-Agent`, as some firewalls refuse a request without one. It has no version,
/// which would tell relays apart.
pub const AGENT: &str = "oblivious-relay";

/// Makes upstreams that share one transport.
#[derive(Clone)]
pub struct Connector {
    pools: Arc<Pools>,
    transport: Arc<Transport>,
    /// A hash of the key that was given to `partitioned_by`, if one was.
    partition: Option<u64>,
}

/// A URL to send requests to, and the pool of connections to its origin.
#[derive(Clone)]
pub struct Upstream {
    pub url: Url,
    pool: Arc<Pool>,
}

impl Connector {
    pub fn new(pools: &Arc<Pools>, transport: Arc<Transport>) -> Self {
        Self { pools: pools.clone(), transport, partition: None }
    }

    /// A connector with default settings, which trusts `extra_roots` besides the system's.
    pub fn trusting(pools: &Arc<Pools>, extra_roots: Vec<CertificateDer<'static>>) -> Self {
        let tls = ClientTls { extra_roots, certificate: None };
        Self::new(pools, Arc::new(Transport { tls, ..Transport::default() }))
    }

    /// Shares connections only with connectors that were given the same `key`.
    pub fn partitioned_by(self, key: impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self { partition: Some(HASHER.hash_one(key)), ..self }
    }

    pub fn upstream(&self, url: Url) -> Result<Upstream, UpstreamError> {
        let key = PoolKey {
            origin: url.origin.clone(),
            host: url.origin.host.clone(),
            transport: self.transport.clone(),
            partition: self.partition,
        };
        Ok(Upstream { pool: self.pools.pool(key)?, url })
    }

    pub fn connect_timeout(&self) -> Duration {
        self.transport.connect_timeout
    }
}

impl Upstream {
    /// Sends `head` as it is, and waits for the head of the answer.
    pub async fn send(
        &self,
        head: &RequestHead<'_>,
        upload: Box<Upload>,
    ) -> Result<Response<Download>, UpstreamError> {
        retry::send(&self.pool, head, upload).await
    }

    /// Makes a request of the relay's own, bounded in size and time.
    pub async fn fetch(
        &self,
        method: Method,
        headers: &HeaderMap,
        body: Bytes,
        max_length: usize,
        time_limit: Duration,
    ) -> Result<BufferedResponse, UpstreamError> {
        let mut headers = headers.clone();
        // Without this, a server may choose any coding.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if !body.is_empty() {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        headers.entry(USER_AGENT).or_insert(self.user_agent());
        let fields = headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
        let head = RequestHead { method, url: &self.url, fields };

        let progress = Progress::new(time_limit);
        progress.skip_upload();
        let exchange = async {
            let upload = Upload::new(IncomingBody::whole(body), u64::MAX, progress);
            let response = self.send(&head, upload).await?;
            BufferedResponse::read(response, max_length).await
        };
        timeout(time_limit, exchange).await.unwrap_or(Err(UpstreamError::ResponseTimeout))
    }

    /// Opens a connection of the caller's own, outside the pool.
    #[cfg(feature = "ends")]
    pub async fn open_stream(
        &self,
        offer: super::Offer,
    ) -> Result<crate::net::stream::Stream, UpstreamError> {
        self.pool.dialler.connect(offer).await
    }

    /// How many requests one connection is known to carry at once.
    pub fn max_streams(&self) -> usize {
        self.pool.max_streams()
    }

    /// Opens a connection without TLS, for a client that brings its own.
    pub async fn open_tunnel(&self) -> Result<Socket, UpstreamError> {
        self.pool.dialler.connect_without_tls().await
    }

    pub fn user_agent(&self) -> HeaderValue {
        match &self.pool.dialler.transport.user_agent {
            Some(configured) => configured.clone(),
            None => const { HeaderValue::from_static(AGENT) },
        }
    }
}
