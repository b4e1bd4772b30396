//! Mock gateways. They record every byte that they receive, after TLS.

use std::{io, net::SocketAddr, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{io::InspectReader, task::AbortOnDropHandle};

use super::*;

pub const CASHU: &[u8] = b"\x2aCashu 2253f530-151f-4800-a58e-c852a8dc8cff";
pub const PURPOSES_TYPE: &str = "application/x-ohttp-allowed-purposes";
pub const KEYS: &str = "\x01\0\x20aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\0\x04\0\x01\0\x01";

pub struct Gateway {
    pub address: SocketAddr,
    wire: Wire,
    record: Arc<Mutex<Record>>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Record {
    bytes: Vec<u8>,
    requests: Vec<Seen>,
    sources: Vec<SocketAddr>,
}

#[derive(Clone)]
pub struct Seen {
    /// As in `POST /path?query`.
    pub line: String,
    pub headers: HeaderMap,
    /// Counted from 0.
    pub connection: usize,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub wire: Wire,
    pub port: u16,
    pub max_streams: u32,
    pub demands_certificate: bool,
}

/// A request that waits for the test to answer it. Dropping it breaks the exchange off.
pub struct Call {
    pub body: Incoming,
    pub answer: oneshot::Sender<Response>,
}

pub struct Calls(mpsc::UnboundedReceiver<Call>);

type Handler =
    Arc<dyn Fn(http::Request<Incoming>) -> BoxFuture<'static, Option<Response>> + Send + Sync>;

impl From<Wire> for Options {
    fn from(wire: Wire) -> Self {
        Self { wire, port: 0, max_streams: 200, demands_certificate: false }
    }
}

impl Gateway {
    /// Returns each POST's body, and serves keys and the Cashu purpose.
    pub async fn echo(options: impl Into<Options>) -> Self {
        Self::with_overrides(options, |_, _| None).await
    }

    /// Like `echo`, except where `special` has an answer for a request's path and whole body.
    pub async fn with_overrides(
        options: impl Into<Options>,
        special: impl Fn(&http::request::Parts, &Bytes) -> Option<Response> + Send + Sync + 'static,
    ) -> Self {
        let special = Arc::new(special);
        Self::start(options, move |request| {
            let special = special.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.ok()?.to_bytes();
                Some(special(&head, &body).unwrap_or_else(|| {
                    match (head.method.as_str(), head.uri.query()) {
                        ("GET", Some("allowed_purposes")) => purposes(CASHU),
                        ("GET", _) => {
                            respond(200, whole(KEYS)).with("content-type", "application/ohttp-keys")
                        }
                        _ => respond(200, whole(body)).with("content-type", "message/ohttp-res"),
                    }
                }))
            }
        })
        .await
    }

    pub async fn manual(options: impl Into<Options>) -> (Self, Calls) {
        let (sender, calls) = mpsc::unbounded_channel();
        let gateway = Self::start(options, move |request| {
            let (answer, answered) = oneshot::channel();
            let _ = sender.send(Call { body: request.into_body(), answer });
            answered.map(Result::ok)
        });
        (gateway.await, Calls(calls))
    }

    pub async fn start<F: Future<Output = Option<Response>> + Send + 'static>(
        options: impl Into<Options>,
        handler: impl Fn(http::Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self {
        let options = options.into();
        let listener = TcpListener::bind(("127.0.0.1", options.port)).await.unwrap();
        let (address, record) = (listener.local_addr().unwrap(), Arc::default());
        let handler: Handler = Arc::new(move |request| handler(request).boxed());
        let task = AbortOnDropHandle::new(tokio::spawn(accept(
            listener,
            options,
            handler,
            Arc::clone(&record),
        )));
        Self { address, wire: options.wire, record, _task: task }
    }

    pub fn origin(&self) -> String {
        format!("{}://{}", if self.wire.has_tls() { "https" } else { "http" }, self.address)
    }

    /// The keys of a route to this gateway.
    pub fn route(&self) -> String {
        format!("gateway: '{}{WELL_KNOWN}', tls: {{ca_file: ca.pem}}", self.origin())
    }

    pub fn wallet_url(&self) -> String {
        format!("/{}/", self.origin())
    }

    pub fn requests(&self) -> Vec<Seen> {
        self.record.lock().requests.clone()
    }

    /// How many request lines contain `phrase`.
    pub fn count(&self, phrase: &str) -> usize {
        self.record.lock().requests.iter().filter(|seen| seen.line.contains(phrase)).count()
    }

    pub fn last(&self) -> Seen {
        self.requests().pop().unwrap()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.record.lock().bytes.clone()
    }

    pub fn sources(&self) -> Vec<SocketAddr> {
        self.record.lock().sources.clone()
    }
}

pub fn purposes(list: impl Into<Bytes>) -> Response {
    respond(200, whole(list)).with("content-type", PURPOSES_TYPE)
}

impl Seen {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// In the order of arrival, without `Host`, which HTTP/2 has not.
    pub fn fields(&self) -> Vec<String> {
        let fields = self.headers.iter().filter(|(name, _)| *name != "host");
        fields.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect()
    }
}

impl Calls {
    pub async fn next(&mut self) -> Call {
        soon(self.0.recv()).await.unwrap()
    }
}

impl Call {
    pub async fn finish(self, text: &'static str) {
        soon(self.body.collect()).await.unwrap();
        self.answer.send(respond(200, whole(text))).ok().unwrap();
    }

    /// Begins an answer. The request's body is handed back, since dropping it could end the exchange.
    pub fn begin(self, first: impl Into<Bytes>) -> (Feed, Incoming) {
        let (feed, body) = feed(first);
        self.answer.send(respond(200, body)).ok().unwrap();
        (feed, self.body)
    }
}

async fn accept(
    listener: TcpListener,
    options: Options,
    handler: Handler,
    record: Arc<Mutex<Record>>,
) {
    let tls = TlsAcceptor::from(server_tls(options.wire.alpn(), options.demands_certificate));
    let mut connections = JoinSet::new();
    for connection in 0.. {
        let (stream, source) = listener.accept().await.unwrap();
        stream.set_nodelay(true).unwrap();
        record.lock().sources.push(source);
        let (tls, handler, record) = (tls.clone(), handler.clone(), record.clone());
        connections.spawn(async move {
            let stream: Box<dyn Io> = if options.wire.has_tls() {
                Box::new(tls.accept(stream).await.ok()?)
            } else {
                Box::new(stream)
            };
            let tap = record.clone();
            let stream =
                InspectReader::new(stream, move |bytes| tap.lock().bytes.extend_from_slice(bytes));
            let service = service_fn(|request: http::Request<Incoming>| {
                let line =
                    format!("{} {}", request.method(), request.uri().path_and_query().unwrap());
                record.lock().requests.push(Seen {
                    line,
                    headers: request.headers().clone(),
                    connection,
                });
                handler(request).map(|answer| answer.ok_or(io::Error::other("broken off")))
            });
            let mut builder = Builder::new(TokioExecutor::new());
            builder.http2().max_concurrent_streams(options.max_streams);
            builder.serve_connection(TokioIo::new(stream), service).await.ok()
        });
    }
}

/// A server whose connections the test handles byte by byte.
pub struct RawServer {
    pub listener: TcpListener,
    pub address: SocketAddr,
}

impl RawServer {
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { address: listener.local_addr().unwrap(), listener }
    }

    pub async fn accept(&self) -> tokio::net::TcpStream {
        let stream = soon(self.listener.accept()).await.unwrap().0;
        stream.set_nodelay(true).unwrap();
        stream
    }

    pub fn route(&self, scheme: &str) -> String {
        format!("gateway: '{scheme}://{}{WELL_KNOWN}', tls: {{ca_file: ca.pem}}", self.address)
    }
}
