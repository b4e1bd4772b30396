//! Lets the ACME client use the relay's own dialler and roots.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use http::{HeaderValue, Request, Response, header::USER_AGENT};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use parking_lot::Mutex;

use crate::{
    destination::freshness,
    failure::UpstreamError,
    net::url::{Url, UrlError},
    upstream::Connector,
};

const MAX_REPLY: usize = 1024 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Http {
    connector: Connector,
    /// The `Retry-After` of the latest reply; `None` if that was a success.
    retry_after: Arc<Mutex<Option<Duration>>>,
}

/// Why a request brought no reply from the CA.
#[derive(Debug, thiserror::Error)]
enum HttpError {
    #[error("{0}")]
    BadUrl(UrlError),
    #[error(transparent)]
    NoUpstream(UpstreamError),
    #[error("the CA cannot be reached: {}", .0.explain("CA"))]
    Unreachable(UpstreamError),
}

impl Http {
    pub fn new(connector: Connector) -> Self {
        Self { connector, retry_after: Arc::default() }
    }

    /// What the CA asked for in its latest refusal. The ACME client does not pass that on.
    pub fn take_retry_after(&self) -> Option<Duration> {
        self.retry_after.lock().take()
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, HttpError> {
        let (mut head, body) = request.into_parts();
        // RFC 8555 §6.1 asks for the version.
        let agent = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
        head.headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        let url = Url::parse(&head.uri.to_string()).map_err(HttpError::BadUrl)?;
        let upstream = self.connector.upstream(url).map_err(HttpError::NoUpstream)?;
        let Ok(body) = body.collect().await;
        let body = body.to_bytes();
        let reply = upstream.fetch(head.method, &head.headers, body, MAX_REPLY, TIME_LIMIT).await;
        let reply = reply.map_err(HttpError::Unreachable)?;

        let retry_after =
            if reply.status.is_success() { None } else { freshness::retry_after(&reply.headers) };
        *self.retry_after.lock() = retry_after;

        let mut response = Response::new(Full::new(reply.body));
        *response.status_mut() = reply.status;
        *response.headers_mut() = reply.headers;
        Ok(response.into())
    }
}

impl HttpClient for Http {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        self.clone().send(request).map_err(|error| instant_acme::Error::Other(error.into())).boxed()
    }
}
