//! One client connection to a loopback port: HTTP/1.1 or HTTP/2, with or without TLS.

use std::io;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::http::request;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::Mutex;
use tokio_rustls::TlsConnector;

pub const REQUEST_TYPE: &str = "message/ohttp-req";
pub const CHUNKED_REQUEST_TYPE: &str = "message/ohttp-chunked-req";

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for S {}

pub fn whole(bytes: Bytes) -> Body {
    Full::new(bytes).map_err(io::Error::other).boxed_unsync()
}

pub fn streamed(pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Http {
    One,
    Two,
}

impl Http {
    pub fn alpn(self) -> &'static str {
        match self {
            Self::One => "http/1.1",
            Self::Two => "h2",
        }
    }
}

#[derive(Clone)]
pub struct Endpoint {
    pub port: u16,
    pub http: Http,
    pub tls: Option<TlsConnector>,
}

impl Endpoint {
    pub async fn connect(&self) -> Result<Connection> {
        self.handshake(self.dial().await?).await
    }

    pub async fn dial(&self) -> Result<TcpStream> {
        self.dial_from(Ipv4Addr::LOCALHOST).await
    }

    pub async fn dial_from(&self, source: Ipv4Addr) -> Result<TcpStream> {
        let socket = TcpSocket::new_v4()?;
        // Binding would use up ports in the benchmark's many connections.
        if source != Ipv4Addr::LOCALHOST {
            socket.bind((source, 0).into())?;
        }
        let socket = socket.connect((Ipv4Addr::LOCALHOST, self.port).into()).await?;
        socket.set_nodelay(true)?;
        Ok(socket)
    }

    pub async fn handshake(&self, socket: impl Io) -> Result<Connection> {
        self.handshake_with_window(socket, None).await
    }

    /// `window_bytes` is the HTTP/2 receive window; None leaves hyper's own.
    pub async fn handshake_with_window(
        &self,
        socket: impl Io,
        window_bytes: Option<u32>,
    ) -> Result<Connection> {
        let Some(tls) = &self.tls else {
            return self.speak_http(socket, "http://localhost", window_bytes).await;
        };
        let stream = tls.connect("localhost".try_into()?, socket).await?;
        self.speak_http(stream, "https://localhost", window_bytes).await
    }

    async fn speak_http(
        &self,
        stream: impl Io,
        origin: &'static str,
        window_bytes: Option<u32>,
    ) -> Result<Connection> {
        let stream = TokioIo::new(stream);
        if self.http == Http::One {
            let (sender, driver) = http1::handshake(stream).await?;
            tokio::spawn(driver);
            return Ok(Connection::One(Mutex::new(sender)));
        }
        let mut client = http2::Builder::new(TokioExecutor::new());
        client.initial_stream_window_size(window_bytes);
        client.initial_connection_window_size(window_bytes);
        let (sender, driver) = client.handshake(stream).await?;
        tokio::spawn(driver);
        Ok(Connection::Two(sender, origin))
    }
}

/// Closes when dropped.
pub enum Connection {
    One(Mutex<http1::SendRequest<Body>>),
    Two(http2::SendRequest<Body>, &'static str),
}

impl Connection {
    pub fn request(&self, path: &str) -> request::Builder {
        match self {
            Self::One(_) => Request::get(path).header(HOST, "localhost"),
            Self::Two(_, origin) => Request::get(format!("{origin}{path}")),
        }
    }

    /// Whether a GOAWAY has ended it, which a client's pool sees before it sends.
    pub fn has_gone_away(&self) -> bool {
        matches!(self, Self::Two(sender, _) if sender.is_closed())
    }

    pub fn post(&self, path: &str, content_type: &'static str) -> request::Builder {
        let head = self.request(path).method("POST");
        head.header(CONTENT_TYPE, content_type)
    }

    pub async fn send(&self, request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::One(sender) => {
                let mut sender = sender.lock().await;
                sender.ready().await?;
                sender.send_request(request).await
            }
            Self::Two(sender, _) => sender.clone().send_request(request).await,
        }
    }

    /// Fails unless the answer is a 200 that carries the same body back.
    pub async fn echo(&self, head: request::Builder, body: Bytes) -> Result<()> {
        let response = self.send(head.body(whole(body.clone()))?).await?;
        let (head, answer) = response.into_parts();
        ensure!(head.status == StatusCode::OK, "answered with {head:?}");
        ensure!(answer.collect().await?.to_bytes() == body, "wrong body");
        Ok(())
    }
}
