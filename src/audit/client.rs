//! The client's side. Each request has a connection of its own, with HTTP/2 if that is offered.

use http::{
    HeaderValue, Method, Request, Response,
    header::{CONTENT_TYPE, HOST},
};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::task::JoinHandle;

use super::{
    body::{Body, soon},
    fault::Fault,
};
use crate::upstream::{Offer, Upstream};

pub struct Client {
    pub relay: Upstream,
}

/// A request that is under way.
pub struct Pending {
    /// Whether its connection resumed an earlier TLS session.
    pub was_resumed: bool,
    answer: JoinHandle<hyper::Result<Response<Incoming>>>,
}

pub fn post(media_type: &'static str, body: Body) -> Request<Body> {
    let mut request = Request::new(body);
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    request
}

impl Client {
    /// Connects to the relay, and begins to send `request`. Of its URI, only the query is used.
    pub async fn start(&self, mut request: Request<Body>) -> Result<Pending, Fault> {
        let url = &self.relay.url;
        let stream =
            self.relay.open_stream(Offer::Http2AndHttp1).await.map_err(Fault::Unreachable)?;
        let was_resumed = stream.was_resumed();
        let is_http2 = stream.alpn() == Some(b"h2");

        let mut target = if is_http2 { url.origin.to_string() } else { String::new() };
        target += url.path();
        if let Some(query) = request.uri().query() {
            target += &format!("?{query}");
        }
        *request.uri_mut() = target.parse().map_err(|_| Fault::UnusableUrl)?;

        let io = TokioIo::new(stream);
        let broken = |_| Fault::ClosedAtHandshake;
        let answer = if is_http2 {
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), io).await.map_err(broken)?;
            tokio::spawn(connection);
            tokio::spawn(async move { sender.send_request(request).await })
        } else {
            request.headers_mut().insert(HOST, url.host_header.clone());
            let (mut sender, connection) = http1::handshake(io).await.map_err(broken)?;
            tokio::spawn(connection);
            tokio::spawn(async move { sender.send_request(request).await })
        };
        Ok(Pending { was_resumed, answer })
    }
}

impl Pending {
    pub async fn answer(self) -> Result<Response<Incoming>, Fault> {
        let joined = soon(self.answer).await.ok_or(Fault::NoAnswer)?;
        match joined {
            Ok(Ok(answer)) => Ok(answer),
            _ => Err(Fault::BrokenBeforeAnswer),
        }
    }
}
