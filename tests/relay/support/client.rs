//! Clients, and bodies that a test feeds piece by piece.

use std::{io, net::SocketAddr};

use http::{HeaderMap, HeaderName};
use http_body_util::{BodyExt, Full, StreamBody, combinators::BoxBody};
use hyper::{
    body::{Frame, Incoming},
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{net::TcpSocket, sync::mpsc};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::*;

pub type Body = BoxBody<Bytes, io::Error>;
pub type Request = http::Request<Body>;
pub type Response = http::Response<Body>;
/// A request that has been sent. Dropping it gives the request up.
pub type Started = AbortOnDropHandle<hyper::Result<http::Response<Incoming>>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    Http1,
    Http1Tls,
    Http2,
    Http2Tls,
}

pub struct Client {
    /// For the head of each answer.
    pub patience: Duration,
    sender: Sender,
    _connection: AbortOnDropHandle<()>,
}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
}

/// Dropping it ends the body properly.
pub struct Feed(mpsc::UnboundedSender<io::Result<Frame<Bytes>>>);

impl Wire {
    pub const CLIENTS: [Wire; 4] = [Wire::Http1, Wire::Http1Tls, Wire::Http2, Wire::Http2Tls];
    pub const GATEWAYS: [Wire; 3] = [Wire::Http1, Wire::Http1Tls, Wire::Http2Tls];

    pub fn has_tls(self) -> bool {
        matches!(self, Wire::Http1Tls | Wire::Http2Tls)
    }

    pub fn is_http2(self) -> bool {
        matches!(self, Wire::Http2 | Wire::Http2Tls)
    }

    pub fn alpn(self) -> &'static str {
        if self.is_http2() { "h2" } else { "http/1.1" }
    }
}

/// Connects from 127.0.0.0 plus `source`, so that 257 is in the next /24.
pub async fn open(address: SocketAddr, wire: Wire, source: u16) -> Box<dyn Io> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, (source >> 8) as u8, source as u8], 0).into()).unwrap();
    let stream = socket.connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    match wire.has_tls() {
        true => Box::new(secure(stream, wire).await.unwrap()),
        false => Box::new(stream),
    }
}

/// As `open`, for a client with small packets and hardly any receive buffer.
pub async fn open_narrow(address: SocketAddr, source: u16) -> tokio::net::TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(2048).unwrap();
    socket2::SockRef::from(&socket).set_tcp_mss(1400).unwrap();
    socket.bind(([127, 0, (source >> 8) as u8, source as u8], 0).into()).unwrap();
    socket.connect(address).await.unwrap()
}

pub async fn secure<S: Io>(
    stream: S,
    wire: Wire,
) -> io::Result<tokio_rustls::client::TlsStream<S>> {
    let connector = TlsConnector::from(client_tls(wire.alpn(), &CA.pem(), &rustls::version::TLS13));
    soon(connector.connect("localhost".try_into().unwrap(), stream)).await
}

/// All that arrives until the peer closes or resets.
pub async fn read_until_closed(stream: &mut (impl Io + ?Sized)) -> String {
    let mut bytes = Vec::new();
    let _ = soon(stream.read_to_end(&mut bytes)).await;
    String::from_utf8_lossy(&bytes).into()
}

/// Reads an HTTP/1 head, and no further.
pub async fn read_head(stream: &mut (impl Io + ?Sized)) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(soon(stream.read_u8()).await.unwrap());
    }
    String::from_utf8(head).unwrap()
}

/// The head of an HTTP/1.1 POST to `/`, with `fields` that each end in CRLF.
pub fn raw_post(fields: &str) -> String {
    format!("POST / HTTP/1.1\r\nhost: relay.test\r\ncontent-type: {WHOLE}\r\n{fields}\r\n")
}

impl Client {
    pub async fn connect(address: SocketAddr, wire: Wire, source: u16) -> Self {
        Self::over(open(address, wire, source).await, wire).await
    }

    pub async fn over(stream: impl Io + 'static, wire: Wire) -> Self {
        let io = TokioIo::new(stream);
        let (sender, task) = if wire.is_http2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.max_header_list_size(128 * 1024).initial_stream_window_size(65_535);
            let (sender, connection) = builder.handshake(io).await.unwrap();
            (Sender::Http2(sender), tokio::spawn(async { drop(connection.await) }))
        } else {
            let (sender, connection) = http1::handshake(io).await.unwrap();
            (Sender::Http1(sender), tokio::spawn(async { drop(connection.with_upgrades().await) }))
        };
        Self { patience: GIVE_UP, sender, _connection: AbortOnDropHandle::new(task) }
    }

    /// Sends the request now, whether or not its answer is awaited.
    pub async fn start(&mut self, mut request: Request) -> Started {
        let host = request.headers_mut().remove("host").unwrap_or("relay.test".parse().unwrap());
        AbortOnDropHandle::new(match &mut self.sender {
            Sender::Http1(sender) => {
                request.headers_mut().insert("host", host);
                let _ = soon(sender.ready()).await;
                tokio::spawn(within(self.patience, sender.send_request(request)))
            }
            Sender::Http2(sender) => {
                if request.uri().authority().is_none() {
                    *request.uri_mut() =
                        format!("https://{}{}", host.to_str().unwrap(), request.uri())
                            .parse()
                            .unwrap();
                }
                tokio::spawn(within(self.patience, sender.send_request(request)))
            }
        })
    }

    pub async fn ask(&mut self, request: Request) -> Reply {
        Reply::read(self.start(request).await).await
    }
}

impl Reply {
    pub async fn read(started: Started) -> Self {
        Self::of(started.await.unwrap().unwrap()).await
    }

    pub async fn of(response: http::Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body = soon(body.collect()).await.unwrap();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            trailers: body.trailers().cloned(),
            body: body.to_bytes(),
        }
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Asserts that the relay made this answer itself, for `cause`.
    #[track_caller]
    pub fn is_problem(&self, status: u16, cause: &str) -> &Self {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, "application/problem+json"),
            "{}",
            self.text()
        );
        assert_eq!(
            (&self.json()["cause"], &self.json()["status"]),
            (&cause.into(), &status.into())
        );
        assert!(self.header("proxy-status").starts_with("oblivious-relay; error="));
        assert_eq!(self.header("cache-control"), "no-store");
        self.is_dated_now()
    }

    #[track_caller]
    pub fn is_dated_now(&self) -> &Self {
        let age = httpdate::parse_http_date(self.header("date")).unwrap().elapsed().unwrap();
        assert!(age < 10 * GIVE_UP);
        self
    }

    #[track_caller]
    pub fn is_ok(&self, body: &str) -> &Self {
        assert_eq!(
            (self.status, self.text().as_str(), self.header("proxy-status")),
            (200, body, "")
        );
        self
    }
}

pub fn whole(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed()
}

/// A body of unknown length that starts with `first`.
pub fn feed(first: impl Into<Bytes>) -> (Feed, Body) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let feed = Feed(sender);
    feed.send(first);
    (feed, StreamBody::new(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx))).boxed())
}

impl Feed {
    pub fn send(&self, bytes: impl Into<Bytes>) {
        let _ = self.0.send(Ok(Frame::data(bytes.into())));
    }

    pub fn end_with_trailer(self, name: &'static str, value: &str) {
        let trailers =
            HeaderMap::from_iter([(HeaderName::from_static(name), value.parse().unwrap())]);
        let _ = self.0.send(Ok(Frame::trailers(trailers)));
    }

    pub fn cut(self) {
        let _ = self.0.send(Err(io::ErrorKind::BrokenPipe.into()));
    }
}

/// The next data, `Ok(None)` at a proper end, or an error if the body is cut.
pub async fn next_piece(body: &mut Incoming) -> hyper::Result<Option<Bytes>> {
    while let Some(frame) = soon(body.frame()).await {
        if let Some(data) = frame?.into_data().ok().filter(|data| !data.is_empty()) {
            return Ok(Some(data));
        }
    }
    Ok(None)
}

pub fn request(method: &str, path: &str, body: Body) -> Request {
    http::Request::builder().method(method).uri(path).body(body).unwrap()
}

pub fn get(path: &str) -> Request {
    request("GET", path, whole(""))
}

pub fn post(path: &str, body: impl Into<Bytes>) -> Request {
    request("POST", path, whole(body)).with("content-type", WHOLE)
}

pub fn post_chunked(path: &str, body: Body) -> Request {
    request("POST", path, body).with("content-type", CHUNKED)
}

pub fn respond(status: u16, body: Body) -> Response {
    http::Response::builder().status(status).body(body).unwrap()
}

pub trait WithHeader: Sized {
    fn fields(&mut self) -> &mut HeaderMap;

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.fields().insert(name, value.parse().unwrap());
        self
    }
}

impl WithHeader for Request {
    fn fields(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }
}

impl WithHeader for Response {
    fn fields(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }
}
