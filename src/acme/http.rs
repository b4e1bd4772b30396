//! Lets the ACME client use the relay's own dialler and roots.

use std::{error::Error, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use http::{HeaderValue, Request, Response, header::USER_AGENT};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use parking_lot::Mutex;

use crate::{destination::freshness, net::url::Url, upstream::Connector};

const MAX_REPLY: usize = 1024 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(30);

pub type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Clone)]
pub struct Http {
    connector: Connector,
    /// The `Retry-After` of the latest reply; `None` if that was a success.
    retry_after: Arc<Mutex<Option<Duration>>>,
}

impl Http {
    pub fn new(connector: Connector) -> Self {
        Self { connector, retry_after: Arc::default() }
    }

    /// What the CA asked for in its latest refusal. The ACME client does not pass that on.
    pub fn take_retry_after(&self) -> Option<Duration> {
        self.retry_after.lock().take()
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Fallible<BytesResponse> {
        let (mut head, body) = request.into_parts();
        // RFC 8555 §6.1 asks for the version.
        let agent = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
        head.headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        let upstream = self.connector.upstream(Url::parse(&head.uri.to_string())?)?;
        let body = body.collect().await?.to_bytes();
        let reply = upstream.fetch(head.method, &head.headers, body, MAX_REPLY, TIME_LIMIT).await;
        let reply = reply
            .map_err(|failure| format!("the CA cannot be reached: {}", failure.explain("CA")))?;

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
        self.clone().send(request).map_err(instant_acme::Error::Other).boxed()
    }
}
