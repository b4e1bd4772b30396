//! Our own TLS to a mint, through the relay's key tunnels, so that the mint sees no address.
//!
//! A tunnel is asked for as a WebSocket, which passes a proxy before the relay more often than
//! CONNECT does. CONNECT is tried only if something other than the relay has refused that.

use std::{io, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::FutureExt;
use http::{
    Request, StatusCode,
    header::{CONNECTION, HOST, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE, USER_AGENT},
    request::Builder,
};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, copy_bidirectional},
    net::UnixStream,
};
use tokio_tungstenite::tungstenite::protocol::Role;

use super::{
    relay::{GET_TIME, Relay, is_from_relay, relay_refusal, unreachable},
    trouble::Trouble,
};
use crate::{
    config::Transport,
    failure::UpstreamError,
    net::{socket::Socket, url::Origin, websocket},
    upstream::{AGENT, BufferedResponse, Offer, Pools},
};

const MAX_PROBLEM: usize = 4096;

/// The connections for verifying one mint once.
pub struct Tunnels {
    /// They neither resolve nor dial, but ask the relay.
    pub pools: Arc<Pools>,
    pub transport: Arc<Transport>,
    /// Why the latest tunnel was refused. The pools can say only that it was.
    refusal: Arc<Mutex<Option<Trouble>>>,
}

enum Answer {
    Upgraded(TokioIo<Upgraded>),
    Refused(BufferedResponse),
}

impl Tunnels {
    pub fn new(relay: &Arc<Relay>) -> Self {
        let transport = Transport {
            tls: relay.tls.clone(),
            connect_timeout: GET_TIME,
            // HTTP/2 would cost a round trip before the first request.
            only_http1: true,
            ..Transport::default()
        };
        let refusal = Arc::new(Mutex::new(None));
        let opener = Arc::new(Opener { relay: relay.clone(), refusal: refusal.clone() });
        let dial = move |origin| opener.clone().dial(origin).boxed();
        Self { pools: Pools::through(Some(Arc::new(dial))), transport: transport.into(), refusal }
    }

    /// The true cause of a request's failure, if that was the tunnel and not the mint.
    pub fn take_refusal(&self) -> Option<Trouble> {
        self.refusal.lock().take()
    }
}

struct Opener {
    relay: Arc<Relay>,
    refusal: Arc<Mutex<Option<Trouble>>>,
}

impl Opener {
    async fn dial(self: Arc<Self>, origin: Origin) -> Result<Socket, UpstreamError> {
        self.open(&origin).await.map_err(|trouble| {
            *self.refusal.lock() = Some(trouble);
            UpstreamError::Proxy
        })
    }

    async fn open(&self, origin: &Origin) -> Result<Socket, Trouble> {
        let relay_is_local = self.relay.base.url.origin.host.is_loopback();
        let is_on_this_machine = origin.host.is_loopback() && relay_is_local;
        if !origin.https && !is_on_this_machine {
            let cause = format!("{origin} has no TLS, so the relay could forge its keys");
            return Err(Trouble::new(cause, "use an https:// mint"));
        }
        let refused = match self.ask(self.websocket_request(origin)?).await? {
            Answer::Upgraded(stream) => {
                return as_socket(websocket::byte_stream(stream, Role::Client).await);
            }
            Answer::Refused(refused) => refused,
        };
        if is_from_relay(&refused) {
            return Err(refused_by_relay(&refused));
        }

        let no_websocket = Trouble::new(
            format!("a proxy before the relay passes no WebSocket ({})", refused.status),
            "ask the relay's operator to follow a recipe in docs/proxies.md",
        );
        let authority = format!("{}:{}", origin.host, origin.port);
        let connect = Request::connect(&authority).header(HOST, &authority);
        let Ok(Answer::Upgraded(stream)) = self.ask(connect).await else {
            return Err(no_websocket);
        };
        // Caddy answers CONNECT with a 200 of its own, so a later failure is still the proxy's.
        *self.refusal.lock() = Some(no_websocket);
        as_socket(stream)
    }

    fn websocket_request(&self, origin: &Origin) -> Result<Builder, Trouble> {
        let url = self.relay.wallet_url(origin)?;
        let mut nonce = [0; 16];
        // AWS-LC aborts rather than return without randomness.
        let _ = aws_lc_rs::rand::fill(&mut nonce);
        Ok(Request::get(url.path_and_query)
            .header(HOST, url.host_header)
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, "websocket")
            .header(SEC_WEBSOCKET_VERSION, "13")
            .header(SEC_WEBSOCKET_KEY, BASE64_STANDARD.encode(nonce)))
    }

    /// Sends a request for a tunnel, on a new connection to the relay.
    async fn ask(&self, request: Builder) -> Result<Answer, Trouble> {
        let broken = |_| unreachable(UpstreamError::Terminated);
        let request = request.header(USER_AGENT, AGENT).body(Empty::<Bytes>::new());
        let request = request.map_err(|_| unreachable(UpstreamError::Protocol))?;
        let is_connect = request.method() == http::Method::CONNECT;

        let stream = self.relay.base.open_stream(Offer::OnlyHttp1).await.map_err(unreachable)?;
        let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(broken)?;
        tokio::spawn(connection.with_upgrades());
        let answer = sender.send_request(request).await.map_err(broken)?;

        let accepted = if is_connect { StatusCode::OK } else { StatusCode::SWITCHING_PROTOCOLS };
        if answer.status() == accepted {
            let upgraded = hyper::upgrade::on(answer).await.map_err(broken)?;
            return Ok(Answer::Upgraded(TokioIo::new(upgraded)));
        }
        let (head, body) = answer.into_parts();
        let body = Limited::new(body, MAX_PROBLEM).collect().await;
        let body = body.map(|body| body.to_bytes()).unwrap_or_default();
        Ok(Answer::Refused(BufferedResponse { status: head.status, headers: head.headers, body }))
    }
}

fn refused_by_relay(answer: &BufferedResponse) -> Trouble {
    if answer.status != StatusCode::FORBIDDEN {
        return relay_refusal(answer);
    }
    Trouble::new(
        "the relay opens no key tunnel to this mint",
        "ask its operator to turn on --key-tunnels, or use another relay",
    )
}

/// Our own TLS runs over a socket, so the tunnel is given one.
fn as_socket(
    mut tunnel: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Socket, Trouble> {
    let no_socket = |error: io::Error| Trouble::new(error.to_string(), "raise `ulimit -n`");
    let (ours, mut theirs) = UnixStream::pair().map_err(no_socket)?;
    tokio::spawn(async move { copy_bidirectional(&mut theirs, &mut tunnel).await });
    Socket::unix(ours).map_err(no_socket)
}
