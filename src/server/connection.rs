//! A client's connection, from accept to the choice of HTTP version, and its close.
//!
//! A connection takes a permit and gets a task of its own. The task reads any PROXY header, does
//! TLS, and hands over to `http1.rs` or `http2.rs`. The permit is held until the kernel has sent
//! the last answer.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use tokio::{io::AsyncReadExt, time::Instant};
use tokio_rustls::TlsAcceptor;

use super::{Server, deadline::DeadlineTimer, http1, http2, linger::until_sent, wake_flag::repoll};
use crate::{
    capacity::{ConnectionClaim, ConnectionRefusal, Holder},
    certificates::ACME_ALPN,
    client_id::Peer,
    net::{socket::Socket, stream::Stream},
    telemetry::{GaugeGuard, METRICS, Notice},
};

/// How a client without TLS begins if it speaks HTTP/2.
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
/// How a PROXY header begins, in version 1 and in version 2.
const PROXY_SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"];

/// What the connections of one listener share.
pub struct Acceptor {
    pub server: Arc<Server>,
    pub proxy_protocol: bool,
    pub tls: Option<TlsAcceptor>,
}

/// A connection that is ready for HTTP.
struct Opened {
    stream: Stream,
    peer: Peer,
    is_http2: bool,
}

/// Starts the task for an accepted connection, or closes it if it is over a limit.
pub fn start(acceptor: &Arc<Acceptor>, socket: Socket, peer: Peer) {
    let server = &acceptor.server;
    // Here and not in the task, so that a burst from one client cannot take the last permits.
    let client = if acceptor.proxy_protocol { None } else { client_at(server, peer) };
    let claim = match server.capacity.admit_connection(&socket, client, max_per_client(server)) {
        Ok(claim) => Arc::new(claim),
        Err(refusal) => return report(refusal),
    };
    let acceptor = acceptor.clone();
    let accepted = Instant::now();
    server.tasks.spawn(async move {
        let _open = GaugeGuard::new(&METRICS.client_connections);
        let serving = pin!(serve(&acceptor, socket, peer, &claim, accepted));
        repoll(serving).await;
        Box::pin(until_sent(&acceptor.server, &claim)).await;
    });
}

async fn serve(
    acceptor: &Acceptor,
    socket: Socket,
    peer: Peer,
    claim: &Arc<ConnectionClaim>,
    accepted: Instant,
) {
    let server = &acceptor.server;
    let mut timer = DeadlineTimer::new(server, claim, server.head_due(accepted)).await;
    // Each stage is boxed, so that an idle connection holds the memory of none.
    let mut opening = Box::pin(open(acceptor, socket, peer, claim));
    let opened = poll_fn(|cx| match opening.as_mut().poll(cx) {
        Poll::Pending => timer.poll_due(cx, server.head_due(accepted)).map(|()| None),
        Poll::Ready(opened) => Poll::Ready(opened),
    });
    let Some(Opened { stream, peer, is_http2 }) = opened.await else { return };
    drop(opening);
    if is_http2 {
        Box::pin(http2::serve(server, stream, peer, claim, accepted, timer)).await;
    } else {
        Box::pin(http1::serve(server, stream, peer, claim, accepted, timer)).await;
    }
}

/// Does all that comes before HTTP. `None` if the connection is to be closed instead.
async fn open(
    acceptor: &Acceptor,
    mut socket: Socket,
    mut peer: Peer,
    claim: &ConnectionClaim,
) -> Option<Opened> {
    let server = &acceptor.server;
    if acceptor.proxy_protocol {
        if !server.active.load().relay.clients.trusts(peer) {
            Notice::ProxyProtocolFromUntrustedPeer.log();
            count_refusal("proxy_protocol");
            return None;
        }
        let Some(named) = peer.read_proxy_header(&mut socket).await else {
            count_refusal("proxy_protocol");
            return None;
        };
        peer = named;
        if let Some(client) = client_at(server, peer)
            && let Err(refusal) = claim.assign(client, max_per_client(server))
        {
            report(refusal);
            return None;
        }
    }

    let start = peek(&mut socket).await?;
    claim.note_head(0);
    if PROXY_SIGNATURES.iter().any(|signature| start.starts_with(signature)) {
        Notice::ProxyProtocolUnexpected.log();
        count_refusal("proxy_protocol");
        return None;
    }
    let Some(tls) = &acceptor.tls else {
        let is_http2 = start.starts_with(HTTP2_PREFACE);
        return Some(Opened { stream: Stream::plain(socket), peer, is_http2 });
    };

    let stream = Stream::tls(tls.accept(socket).await.ok()?);
    // A CA that checks a challenge needs only the handshake.
    if stream.alpn() == Some(ACME_ALPN) {
        return None;
    }
    let is_http2 = stream.alpn() == Some(b"h2");
    Some(Opened { stream, peer, is_http2 })
}

/// Whose a connection from `peer` is; `None` if a trusted proxy made it.
fn client_at(server: &Server, peer: Peer) -> Option<Holder> {
    let active = server.active.load();
    if active.relay.clients.trusts(peer) {
        return None;
    }
    Some(Holder::from(active.relay.clients.client_at(peer)))
}

fn max_per_client(server: &Server) -> usize {
    server.active.load().settings.max_connections_per_client
}

fn report(refusal: ConnectionRefusal) {
    let (notice, reason) = match refusal {
        ConnectionRefusal::Connections => (Notice::ConnectionLimit, "max_connections"),
        ConnectionRefusal::PerClient => {
            (Notice::ClientConnectionLimit, "max_connections_per_client")
        }
        ConnectionRefusal::Memory => (Notice::MemoryLimit, "max_memory"),
    };
    notice.log();
    count_refusal(reason);
}

/// Enough of a connection's first bytes to tell its protocol. They will be read again.
async fn peek(socket: &mut Socket) -> Option<Vec<u8>> {
    // Room for a whole TLS hello or a small request, so that peeking costs no further read.
    let mut start = Vec::with_capacity(2048);
    while is_undecided(&start) {
        let length = socket.read_buf(&mut start).await.ok()?;
        if length == 0 {
            return None;
        }
    }
    socket.put_back(&start);
    Some(start)
}

/// Whether more bytes could still turn `start` into a PROXY signature or the HTTP/2 preface.
fn is_undecided(start: &[u8]) -> bool {
    let is_start_of = |known: &[u8]| known.len() > start.len() && known.starts_with(start);
    PROXY_SIGNATURES.into_iter().any(is_start_of) || is_start_of(HTTP2_PREFACE)
}

fn count_refusal(reason: &'static str) {
    METRICS.connections_refused.get_or_create(&[("reason", reason)]).inc();
}
