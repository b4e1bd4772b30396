//! A URL together with the connections that reach it.

use std::{
    borrow::Cow,
    future::poll_fn,
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT},
};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::{
    Download,
    pool::Pool,
    pools::{PoolKey, Pools},
    retry,
    upload::Upload,
};
use crate::{
    config::{ClientTls, Transport},
    failure::UpstreamError,
    wire::{
        body::{IncomingBody, Truncated},
        is_media_type,
        progress::{Progress, UploadState},
        socket::Socket,
        url::Url,
    },
};

/// Some firewalls refuse a request without one. A version would tell relays apart.
pub const AGENT: &str = "oblivious-relay";

/// Makes upstreams that share one transport.
#[derive(Clone)]
pub struct Connector {
    pools: Arc<Pools>,
    transport: Arc<Transport>,
    partition: Option<u64>,
}

#[derive(Clone)]
pub struct Upstream {
    pub url: Url,
    pool: Arc<Pool>,
}

/// A whole answer to one of the relay's own requests.
pub struct BufferedResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Connector {
    pub fn new(pools: &Arc<Pools>, transport: Arc<Transport>) -> Self {
        Self { pools: pools.clone(), transport, partition: None }
    }

    /// With default settings.
    pub fn trusting(pools: &Arc<Pools>, extra_roots: Vec<CertificateDer<'static>>) -> Self {
        let tls = ClientTls { extra_roots, identity: None };
        Self::new(pools, Arc::new(Transport { tls, ..Transport::default() }))
    }

    /// Shares connections only with connectors that were given the same `identity`.
    pub fn partitioned_by(self, identity: impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self { partition: Some(HASHER.hash_one(identity)), ..self }
    }

    pub fn upstream(&self, url: Url) -> Result<Upstream, UpstreamError> {
        let key = PoolKey {
            origin: url.origin.clone(),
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
    /// Sends a request whose fields are what `add_headers` adds, and the user agent.
    pub async fn send(
        &self,
        method: &Method,
        add_headers: impl Fn(&mut HeaderMap),
        upload: Box<Upload>,
    ) -> Result<Response<Download>, UpstreamError> {
        let with_agent = |headers: &mut HeaderMap| {
            add_headers(headers);
            let agent = self.pool.dialler.transport.user_agent.clone();
            headers
                .entry(USER_AGENT)
                .or_insert(agent.unwrap_or(const { HeaderValue::from_static(AGENT) }));
        };
        retry::send(&self.pool, method, &self.url, with_agent, upload).await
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
        let length = body.len();
        let add_headers = |head: &mut HeaderMap| {
            head.extend(headers.clone());
            // Without this, a server may choose any coding.
            head.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            if length > 0 {
                head.insert(CONTENT_LENGTH, length.into());
            }
        };
        let progress = Progress::new(time_limit);
        progress.set_upload(UploadState::Complete);
        let exchange = async {
            let upload = Upload::new(IncomingBody::whole(body), u64::MAX, progress);
            BufferedResponse::read(self.send(&method, add_headers, upload).await?, max_length).await
        };
        timeout(time_limit, exchange).await.map_err(|_| UpstreamError::ResponseTimeout)?
    }

    /// A connection of the caller's own.
    #[cfg(feature = "ends")]
    pub async fn open_stream(
        &self,
        offers_http2: bool,
    ) -> Result<crate::wire::stream::Stream, UpstreamError> {
        self.pool.dialler.connect(offers_http2).await
    }

    pub async fn open_tunnel(&self) -> Result<Socket, UpstreamError> {
        self.pool.dialler.connect_without_tls().await
    }
}

impl BufferedResponse {
    async fn read(response: Response<Download>, max_length: usize) -> Result<Self, UpstreamError> {
        let (head, mut download) = response.into_parts();
        let mut codings = head.headers.get_all(CONTENT_ENCODING).iter().map(HeaderValue::as_bytes);
        if head.status.is_success()
            && codings.any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
        {
            return Err(UpstreamError::Compressed);
        }
        let mut body = Vec::new();
        while let Some(piece) = poll_fn(|cx| download.body.poll_piece(cx))
            .await
            .map_err(|Truncated| UpstreamError::Terminated)?
        {
            if body.len() + piece.len() > max_length {
                // Only its status matters in an error page.
                if head.status.is_success() {
                    return Err(UpstreamError::ResponseTooLarge);
                }
                break;
            }
            body.extend_from_slice(&piece);
        }
        Ok(Self { status: head.status, headers: head.headers, body: body.into() })
    }

    /// As JSON readers want it: no byte-order mark, and no bytes that are not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body))
    }

    pub fn has_type(&self, media_type: &str) -> bool {
        self.headers.get(CONTENT_TYPE).is_some_and(|value| is_media_type(value, media_type))
    }
}
