//! What a request on a route asks for.

use http::{Method, request::Parts};

use super::{Relay, headers::ForwardedHead, route::Route, route_table::Target, tunnel};
use crate::{destination::Parameter, failure::Failure};

pub enum RequestKind {
    /// To pass an encapsulated request on to the gateway.
    Forward(ForwardedHead),
    /// The relay's copy of something that it fetches once for all clients.
    Cached(CachedKind),
    /// A tunnel, through which the client fetches the keys itself.
    Tunnel(tunnel::Kind),
}

pub enum CachedKind {
    /// The gateway's key configuration.
    Keys,
    /// The purposes that the gateway has opted in to.
    Purposes,
    /// The signature of the gateway's identity over its keys.
    Statement,
    /// The document at this index in the route's `documents`.
    Document(usize),
}

impl RequestKind {
    pub fn of(
        head: &Parts,
        declared_length: Option<u64>,
        target: &Target,
        relay: &Relay,
    ) -> Result<Self, Failure> {
        if let Some(index) = target.document {
            return match head.method {
                Method::GET | Method::HEAD => Ok(Self::Cached(CachedKind::Document(index))),
                _ => Err(Failure::WrongMethod { allow: "GET" }),
            };
        }
        let route = target.route;
        match head.method {
            Method::POST => forward(head, declared_length, route),
            Method::CONNECT => Ok(Self::Tunnel(tunnel::Kind::Connect)),
            Method::GET if target.origin.is_some() && tunnel::asks_for_websocket(head) => {
                if !relay.key_tunnels || !route.has_bare_wallet_url() {
                    return Err(Failure::NotAllowed);
                }
                tunnel::websocket(head).map(Self::Tunnel)
            }
            _ if !route.serves_keys() => Err(Failure::WrongMethod { allow: "POST" }),
            Method::GET | Method::HEAD if Parameter::PURPOSES.is_in(head.uri.query()) => {
                Ok(Self::Cached(CachedKind::Purposes))
            }
            Method::GET | Method::HEAD if Parameter::SIGNED_KEYS.is_in(head.uri.query()) => {
                Ok(Self::Cached(CachedKind::Statement))
            }
            Method::GET | Method::HEAD => Ok(Self::Cached(CachedKind::Keys)),
            _ => Err(Failure::WrongMethod { allow: "GET, POST" }),
        }
    }
}

fn forward(
    head: &Parts,
    declared_length: Option<u64>,
    route: &Route,
) -> Result<RequestKind, Failure> {
    let forwarded = ForwardedHead::from_request(&head.headers, &route.forward_request_headers)?;
    match declared_length {
        Some(0) => Err(Failure::EmptyBody),
        Some(length) if length > route.limits.max_request_body => Err(Failure::RequestTooLarge),
        _ => Ok(RequestKind::Forward(forwarded)),
    }
}
