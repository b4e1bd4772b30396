//! What a gateway's answer says of its route, judged without opening it.
//!
//! A sealed answer shows that the route works, whatever its status. An unsealed one comes from the
//! gateway's front, or from a gateway that did not open the request. Most 4xx of that kind answer
//! junk or a stale key, and say nothing of the route. The rest are listed in [`Unsealed`].

use http::{
    HeaderMap, StatusCode,
    header::{CONTENT_TYPE, WWW_AUTHENTICATE},
};

use super::health::{Blame, Diagnosis};
use crate::header_value::is_media_type;

/// A nonce and a tag. No sealed answer is shorter.
const MIN_SEALED_LENGTH: u64 = 32;

/// All that is kept of the head of a gateway's answer.
#[derive(Clone, Copy)]
pub struct AnswerHead {
    pub status: StatusCode,
    body_type: BodyType,
    /// Whether it is a 401 that asks for credentials. Some gateways give a bare 401 to a stale key.
    has_challenge: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum BodyType {
    Sealed,
    /// Azure's gateways name no type for a sealed error, and neither does Caddy for its empty 502.
    Unnamed,
    Other,
}

/// Whose credentials a route's requests carry.
#[derive(Clone, Copy, PartialEq)]
pub enum CredentialOwner {
    None,
    Relays,
    /// The route forwards fields of the client's, so a refusal may be meant for the client.
    Clients,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Works,
    SaysNothing,
    Fails(Unsealed),
}

/// The unsealed answers that an operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unsealed {
    Redirect,
    NotOhttp,
    NotFound,
    RefusesRelay,
    /// A refusal that may be meant for the relay, or for one request.
    Refuses,
    RateLimited,
    Unavailable,
    Error,
}

impl AnswerHead {
    pub fn new(status: StatusCode, headers: &HeaderMap) -> Self {
        let body_type = match headers.get(CONTENT_TYPE) {
            Some(named) if is_media_type(named, "message/ohttp-res") => BodyType::Sealed,
            Some(named) if is_media_type(named, "message/ohttp-chunked-res") => BodyType::Sealed,
            // This is what a server guesses for bytes that were given no type.
            Some(named) if is_media_type(named, "application/octet-stream") => BodyType::Unnamed,
            Some(_) => BodyType::Other,
            None => BodyType::Unnamed,
        };
        let has_challenge =
            status == StatusCode::UNAUTHORIZED && headers.contains_key(WWW_AUTHENTICATE);
        Self { status, body_type, has_challenge }
    }

    pub fn is_plainly_sealed(self) -> bool {
        self.body_type == BodyType::Sealed
    }

    /// `length` is that of the body; `None` if it was not read to its end.
    pub fn judge(self, length: Option<u64>, credentials: CredentialOwner) -> Verdict {
        if self.status.is_redirection() {
            return Verdict::Fails(Unsealed::Redirect);
        }
        match (self.body_type, length) {
            (BodyType::Sealed, _) => Verdict::Works,
            (BodyType::Unnamed, None | Some(MIN_SEALED_LENGTH..)) => {
                // An error may be sealed, or a plain word on junk. Neither is the route's failure.
                if self.status.is_success() { Verdict::Works } else { Verdict::SaysNothing }
            }
            _ => self.judge_unsealed(credentials),
        }
    }

    fn judge_unsealed(self, credentials: CredentialOwner) -> Verdict {
        Verdict::Fails(match self.status.as_u16() {
            200..=299 => Unsealed::NotOhttp,
            401 | 403 | 429 if credentials == CredentialOwner::Clients => {
                return Verdict::SaysNothing;
            }
            401 if self.has_challenge => Unsealed::RefusesRelay,
            403 if credentials == CredentialOwner::Relays => Unsealed::RefusesRelay,
            401 | 403 => Unsealed::Refuses,
            404 | 405 | 410 => Unsealed::NotFound,
            429 => Unsealed::RateLimited,
            // Cloudflare has statuses of its own for a server that it cannot reach.
            502..=504 | 520..=530 => Unsealed::Unavailable,
            500..=599 => Unsealed::Error,
            _ => return Verdict::SaysNothing,
        })
    }
}

impl Unsealed {
    /// A firewall before the gateway may give any of these to a huge request.
    pub fn blame(self) -> Blame {
        match self {
            Self::Refuses | Self::RateLimited => Blame::Unknown,
            _ => Blame::RouteIfOrdinary,
        }
    }

    pub fn diagnosis(self, status: StatusCode) -> Diagnosis {
        let (cause, what, fix) = match self {
            Self::Redirect => (
                "gateway_redirect",
                "The gateway redirects requests, which clients cannot follow",
                "write the URL that it redirects to as `gateway`; `check --online` shows it",
            ),
            Self::NotOhttp => (
                "gateway_not_ohttp",
                "The gateway's URL answers with something other than a sealed message",
                "check the URL, and that no login or maintenance page stands before it",
            ),
            Self::NotFound => (
                "gateway_not_found",
                "The gateway's URL takes no sealed requests",
                "check the URL's path, and that the gateway's own proxy passes that path on",
            ),
            Self::RefusesRelay => (
                "gateway_refuses_relay",
                "The gateway does not accept the relay",
                "check the route's `auth`, `headers` and `tls`, and any key in its URL",
            ),
            Self::Refuses => (
                "gateway_refuses",
                "The gateway refused a request without opening it",
                "some gateways answer junk and stale keys so; if `probe` fails too, check the \
                 route's credentials, and ask whether the gateway blocks this relay",
            ),
            Self::RateLimited => (
                "gateway_rate_limited",
                "The gateway limits the relay's rate",
                "ask its operator to allow this relay more, or lower rate_limit.per_route",
            ),
            Self::Unavailable => (
                "gateway_unavailable",
                "The gateway is down or overloaded behind its own proxy, or its target is",
                "tell the gateway's operator; the route recovers by itself",
            ),
            Self::Error => (
                "gateway_error",
                "The gateway answers with an error of its own",
                "ask the gateway's operator to look in its log",
            ),
        };
        Diagnosis { cause, what: format!("{what} ({})", status.as_u16()), fix }
    }
}
