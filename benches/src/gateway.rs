//! The server side of a mock gateway. What it answers is up to the caller.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::Result;
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::client::Body;

pub const RESPONSE_TYPE: &str = "message/ohttp-res";
pub const CHUNKED_RESPONSE_TYPE: &str = "message/ohttp-chunked-res";

/// An error closes the connection, or resets the stream, without an answer.
pub type Answer = io::Result<Response<Body>>;

pub fn answer(content_type: &'static str, body: Body) -> Answer {
    let head = Response::builder().header(CONTENT_TYPE, content_type);
    head.body(body).map_err(io::Error::other)
}

/// How a gateway treats its connections.
#[derive(Clone, Copy, Default)]
pub struct Tuning {
    /// The HTTP/2 receive window; None leaves hyper's own.
    pub window_bytes: Option<u32>,
    /// When an idle HTTP/1.1 connection is closed, which no header announces; None is never.
    pub idle_timeout: Option<Duration>,
}

/// Dropping it cuts every connection, as a crash would.
pub struct Gateway {
    pub port: u16,
    draining: CancellationToken,
    _accepting: AbortOnDropHandle<()>,
}

impl Gateway {
    pub fn start<H, F>(port: u16, tls: Option<TlsAcceptor>, handler: H) -> Result<Self>
    where
        H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
        F: Future<Output = Answer> + Send + 'static,
    {
        let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
        Self::start_at(address, tls, Tuning::default(), handler)
    }

    pub fn start_at<H, F>(
        address: SocketAddrV4,
        tls: Option<TlsAcceptor>,
        tuning: Tuning,
        handler: H,
    ) -> Result<Self>
    where
        H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
        F: Future<Output = Answer> + Send + 'static,
    {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.set_nodelay(true)?;
        socket.bind(address.into())?;
        let listener = socket.listen(8192)?;
        let port = listener.local_addr()?.port();
        let draining = CancellationToken::new();
        let accepting = tokio::spawn(accept(listener, tls, tuning, handler, draining.clone()));
        Ok(Self { port, draining, _accepting: AbortOnDropHandle::new(accepting) })
    }

    /// Sends GOAWAY, or closes after the answer in progress, on every connection.
    pub fn drain(&self) {
        self.draining.cancel();
    }
}

async fn accept<H, F>(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    tuning: Tuning,
    handler: H,
    draining: CancellationToken,
) where
    H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
    F: Future<Output = Answer> + Send + 'static,
{
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (tls, handler, draining) = (tls.clone(), handler.clone(), draining.child_token());
        connections.spawn(async move {
            match tls {
                Some(tls) => serve(tls.accept(socket).await?, tuning, handler, draining).await,
                None => serve(socket, tuning, handler, draining).await,
            }
        });
    }
}

async fn serve<S, H, F>(
    stream: S,
    tuning: Tuning,
    handler: H,
    draining: CancellationToken,
) -> io::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
    H: Fn(Request<Incoming>) -> F,
    F: Future<Output = Answer> + Send + 'static,
{
    let mut server = auto::Builder::new(TokioExecutor::new());
    server.http2().initial_stream_window_size(tuning.window_bytes);
    server.http2().initial_connection_window_size(tuning.window_bytes);
    if let Some(idle_timeout) = tuning.idle_timeout {
        // hyper starts this clock as soon as it waits for the next request.
        server.http1().timer(TokioTimer::new()).header_read_timeout(idle_timeout);
    }
    let connection = server.serve_connection(TokioIo::new(stream), service_fn(handler));
    tokio::pin!(connection);
    tokio::select! {
        outcome = &mut connection => return outcome.map_err(io::Error::other),
        () = draining.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}
