//! The plain HTTP/1.1 server that both ends use.

use std::{convert::Infallible, pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use crate::bounds::MAX_HEAD;

/// Also how long a connection may be idle, which is longer than proxies keep theirs by default.
const HEAD_TIME: Duration = Duration::from_secs(150);

/// Once `drain` is cancelled, the request under way is the last.
pub async fn serve<F: Future<Output = Response<Bytes>>>(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    drain: &CancellationToken,
    answer: impl Fn(Request<Incoming>) -> F,
) {
    let service = service_fn(|request| {
        answer(request).map(|response| Ok::<_, Infallible>(response.map(Full::new)))
    });
    let mut builder = Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    if drain.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

pub fn response(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// An error as an RFC 9457 problem of the type `kind`.
pub fn problem(status: StatusCode, kind: &str, detail: &str) -> Response<Bytes> {
    let problem = json!({ "type": kind, "title": status.canonical_reason(), "detail": detail });
    response(status, "application/problem+json", problem.to_string())
}

/// An error in the form that Cashu wallets show to their users.
pub fn cashu_error(status: StatusCode, detail: &str) -> Response<Bytes> {
    response(status, "application/json", json!({ "detail": detail, "code": 0 }).to_string())
}
