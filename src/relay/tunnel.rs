//! Key tunnels: a few bytes to a gateway and back, for a wallet that fetches keys over its own TLS.
//!
//! A client asks with `CONNECT`, or with a WebSocket if it runs in a browser. The relay copies
//! bytes both ways without reading them, up to a bound on each and on the time.

use std::time::Duration;

use http::{
    HeaderValue, Response, StatusCode, Version,
    header::{
        CONNECTION, DATE, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE,
    },
    request::Parts,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split};
use tokio_tungstenite::tungstenite::{handshake::derive_accept_key, protocol::Role};

use super::{ResponseBody, date, local, route::RoutePermit, route_table::Target};
use crate::{
    failure::Failure,
    net::{socket::Socket, websocket},
    telemetry::Outcome,
};

const MAX_FROM_CLIENT: u64 = 64 * 1024;
/// A mint's info may have an icon in it.
const MAX_TO_CLIENT: u64 = 1024 * 1024;
const MAX_TIME: Duration = Duration::from_secs(30);

/// How the client asked for a tunnel.
pub enum Kind {
    Connect,
    /// `accept` is the answer to the client's `Sec-WebSocket-Key`.
    WebSocket {
        accept: HeaderValue,
    },
}

/// An open connection to a gateway, which waits to be joined to the client's stream.
pub struct Tunnel {
    is_websocket: bool,
    gateway: Socket,
    _permit: RoutePermit,
    outcome: Outcome,
}

pub fn asks_for_websocket(head: &Parts) -> bool {
    head.headers
        .get(UPGRADE)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Checks a client's WebSocket handshake (RFC 6455).
pub fn websocket(head: &Parts) -> Result<Kind, Failure> {
    let version = head.headers.get(SEC_WEBSOCKET_VERSION);
    if head.version != Version::HTTP_11 || version.is_none_or(|version| version != "13") {
        return Err(Failure::Malformed);
    }
    let key = head.headers.get(SEC_WEBSOCKET_KEY).ok_or(Failure::Malformed)?;
    let accept = derive_accept_key(key.as_bytes()).parse().map_err(|_| Failure::Malformed)?;
    Ok(Kind::WebSocket { accept })
}

/// Connects to the origin that the client named. That must be the gateway, or the mint that the
/// operator wrote, from which a wallet fetches the mint's info.
pub async fn dial(target: &Target<'_>, permit: &RoutePermit) -> Result<Socket, Failure> {
    let named = target.origin.as_ref().ok_or(Failure::NotAllowed)?;
    let gateway = &permit.resource.endpoint;
    if *named == gateway.url().origin {
        return gateway.upstream.open_tunnel().await.map_err(Failure::Gateway);
    }
    let mint = target.route.gateway().and_then(|gateway| gateway.mint_endpoint());
    let mint = mint.filter(|mint| *named == mint.url().origin).ok_or(Failure::NotAllowed)?;
    mint.upstream.open_tunnel().await.map_err(Failure::Mint)
}

impl Tunnel {
    /// Gives the answer that accepts the tunnel, and the tunnel to run once that is sent.
    pub fn new(
        kind: Kind,
        gateway: Socket,
        permit: RoutePermit,
        mut outcome: Outcome,
    ) -> (Response<ResponseBody>, Box<Self>) {
        let is_websocket = matches!(kind, Kind::WebSocket { .. });
        let mut response = local::empty(StatusCode::OK);
        response.headers_mut().insert(DATE, date::now());
        if let Kind::WebSocket { accept } = kind {
            *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
            response.headers_mut().extend([
                (CONNECTION, HeaderValue::from_static("upgrade")),
                (UPGRADE, HeaderValue::from_static("websocket")),
                (SEC_WEBSOCKET_ACCEPT, accept),
            ]);
        }
        outcome.enter_flight();
        outcome.answered_by_relay(response.status());
        let tunnel = Self { is_websocket, gateway, _permit: permit, outcome };
        (response, Box::new(tunnel))
    }

    pub async fn run(self: Box<Self>, client: impl AsyncRead + AsyncWrite + Unpin) {
        if self.is_websocket {
            self.carry(websocket::byte_stream(client, Role::Server).await).await;
        } else {
            self.carry(client).await;
        }
    }

    /// Copies both ways, until the gateway has finished, either side fails or a bound is reached.
    async fn carry(mut self: Box<Self>, client: impl AsyncRead + AsyncWrite) {
        let (from_client, mut to_client) = split(client);
        let (from_gateway, mut to_gateway) = split(&mut self.gateway);
        let mut from_client = from_client.take(MAX_FROM_CLIENT);
        let mut from_gateway = from_gateway.take(MAX_TO_CLIENT);
        let up = async {
            let has_finished = copy(&mut from_client, &mut to_gateway)
                .await
                .is_ok_and(|sent| sent < MAX_FROM_CLIENT);
            // A client that has only finished sending may still be reading.
            if has_finished {
                let _ = to_gateway.shutdown().await;
                std::future::pending::<()>().await;
            }
        };
        let down = async {
            let _ = copy(&mut from_gateway, &mut to_client).await;
            let _ = to_client.shutdown().await;
        };
        tokio::select! {
            () = up => {}
            () = down => {}
            () = tokio::time::sleep(MAX_TIME) => {}
        }
        self.outcome.request_bytes = MAX_FROM_CLIENT - from_client.limit();
        self.outcome.response_bytes = MAX_TO_CLIENT - from_gateway.limit();
    }
}
