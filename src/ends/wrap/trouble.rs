//! Why a request got no sealed answer, as the user and the wallet are told.
//!
//! A relay can forge whatever is not sealed to a verified key, so no text of that is ever repeated.

use std::{fmt, time::SystemTime};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header::RETRY_AFTER};

use crate::ends::{http_server::cashu_error, printable::printable};

#[derive(Clone, Debug)]
pub struct Trouble {
    pub cause: String,
    pub fix: String,
    pub kind: Kind,
    /// The seconds that a relay has asked us to wait.
    pub retry_after: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// The relay or the gateway said 429.
    RateLimited,
    /// The gateway seems not to know the key. That is not sealed, so a relay may have forged it.
    KeyRefused,
    /// The relay has no route for this mint.
    NotServed,
    /// No connection to the relay could be made.
    NotReached,
    /// The connection to the relay gave no whole answer.
    Broken,
    Other,
}

impl Trouble {
    /// A program or a mint may have written a URL in the text, so it is cleaned here for all uses.
    pub fn new(cause: impl AsRef<str>, fix: impl AsRef<str>) -> Self {
        Self {
            cause: printable(cause.as_ref()),
            fix: printable(fix.as_ref()),
            kind: Kind::Other,
            retry_after: None,
        }
    }

    /// For an answer that says that some party is at its rate limit.
    pub fn rate_limited(cause: String, headers: &HeaderMap) -> Self {
        Self::new(cause, "try again soon").of_kind(Kind::RateLimited).with_wait_in(headers)
    }

    pub fn with_wait_in(self, headers: &HeaderMap) -> Self {
        Self { retry_after: seconds_to_wait(headers), ..self }
    }

    /// Which of several relays' troubles is reported: the one that says most of the request's fate.
    pub fn weight(&self) -> u8 {
        match self.kind {
            Kind::NotServed => 0,
            Kind::NotReached => 1,
            Kind::RateLimited => 2,
            Kind::Broken | Kind::KeyRefused | Kind::Other => 3,
        }
    }

    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// The answer to the wallet.
    pub fn response(&self) -> Response<Bytes> {
        let detail = format!("oblivious-relay wrap: {self}");
        if self.kind != Kind::RateLimited {
            return cashu_error(StatusCode::BAD_GATEWAY, &detail);
        }
        let mut response = cashu_error(StatusCode::TOO_MANY_REQUESTS, &detail);
        response
            .headers_mut()
            .insert(RETRY_AFTER, HeaderValue::from(self.retry_after.unwrap_or(1)));
        response
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}; {}", self.cause, self.fix)
    }
}

/// `Retry-After`, which is either seconds or a date.
fn seconds_to_wait(headers: &HeaderMap) -> Option<u64> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let Ok(date) = httpdate::parse_http_date(text) else { return text.parse().ok() };
    Some(date.duration_since(SystemTime::now()).ok()?.as_secs() + 1)
}
