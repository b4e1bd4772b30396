//! The checks of what reaches the gateway.

use std::net::{IpAddr, SocketAddr};

use http::{
    HeaderName, HeaderValue, StatusCode, Uri,
    header::{CONTENT_LENGTH, HOST},
    request::Parts,
};
use tokio::time::sleep;

use super::{
    body::{self, PAUSE, fed, piece},
    client::post,
    fault::Fault,
    sides::{Finding, Sides, TELLTALE, names_where, none_of, plain_answer, plain_request},
};
use crate::{config::is_address_header, relay::headers::WHOLE_TYPE};

/// Fields that the talkative client sets, and that must not reach the gateway.
const CLIENT_HEADERS: [&str; 10] = [
    "user-agent",
    "cookie",
    "authorization",
    "accept",
    "accept-language",
    "referer",
    "origin",
    "x-forwarded-for",
    "x-request-id",
    "x-audit",
];
/// How the names of tracing fields begin.
const TRACE_HEADERS: [&str; 9] = [
    "traceparent",
    "tracestate",
    "b3",
    "x-b3-",
    "x-request-id",
    "x-amzn-trace-id",
    "x-cloud-trace-context",
    "x-datadog-",
    "uber-trace-id",
];

/// The heads that the gateway got when two clients sent the same message.
pub struct Pair {
    /// From a client that tells all about itself.
    talkative: Parts,
    /// From a client that tells nothing.
    quiet: Parts,
}

impl Pair {
    fn agrees_on(&self, name: &HeaderName) -> bool {
        self.talkative.headers.get_all(name) == self.quiet.headers.get_all(name)
    }
}

pub async fn from_two_clients(sides: &mut Sides) -> Result<Pair, Fault> {
    let mut request = plain_request();
    *request.uri_mut() = Uri::try_from(format!("/?{TELLTALE}")).unwrap_or_default();
    for name in CLIENT_HEADERS {
        request.headers_mut().insert(name, HeaderValue::from_static(TELLTALE));
    }
    let talkative = sides.exchange(request, plain_answer(StatusCode::OK)).await?;
    let quiet = sides.exchange(plain_request(), plain_answer(StatusCode::OK)).await?;
    Ok(Pair { talkative: talkative.request, quiet: quiet.request })
}

pub fn headers(pair: &Pair) -> Finding {
    let fixed = names_where(&pair.talkative.headers, |name, _| pair.agrees_on(name));
    let crossed = names_where(&pair.talkative.headers, |_, value| value.contains(TELLTALE));
    none_of(
        crossed,
        Fault::HeadersCrossed,
        format!("none of the client's crossed; the same for both clients: {}", fixed.join(", ")),
    )
}

pub fn query(pair: &Pair) -> Finding {
    if pair.talkative.uri != pair.quiet.uri {
        return Err(Fault::QueryCrossed);
    }
    Ok("the client's query was dropped".into())
}

pub fn address(pair: &Pair) -> Finding {
    none_of(
        names_where(&pair.quiet.headers, has_address),
        Fault::AddressHeaders,
        "no header holds an address",
    )
}

pub fn trace_ids(pair: &Pair) -> Finding {
    let is_id = |name: &HeaderName, _: &str| {
        let is_tracing = TRACE_HEADERS.iter().any(|start| name.as_str().starts_with(start));
        // A field that the client set differs too, but `headers` reports that.
        let is_the_clients =
            pair.talkative.headers.get(name).is_some_and(|value| value == TELLTALE);
        is_tracing || (!is_the_clients && !pair.agrees_on(name))
    };
    none_of(
        names_where(&pair.quiet.headers, is_id),
        Fault::TraceHeaders,
        "nothing sets one request apart from another",
    )
}

/// The client sends a whole message slowly, and without a length.
pub async fn framing_and_pacing(sides: &mut Sides) -> Finding {
    let (feed, slow) = fed(piece(b'q'));
    let pending = sides.start(post(WHOLE_TYPE, slow)).await?;
    sleep(2 * PAUSE).await;
    let came_early = sides.witness.has_call();
    feed.send(piece(b'q'));
    drop(feed);

    let mut call = sides.witness.next().await?;
    let has_length = call.request.headers().contains_key(CONTENT_LENGTH);
    body::complete(call.request.body_mut()).await;
    let _ = call.answer.send(plain_answer(StatusCode::OK));
    pending.answer().await?;

    if came_early {
        return Err(Fault::PaceShown);
    }
    if !has_length {
        return Err(Fault::FramingShown);
    }
    Ok("a message that was sent slowly and in chunks arrived at once, with its length".into())
}

/// Whether a field is one that proxies put addresses in, or holds an address. `Host` may hold one,
/// since that is the gateway's own.
fn has_address(name: &HeaderName, value: &str) -> bool {
    if is_address_header(name) {
        return true;
    }
    name != HOST && value.split([',', ';', '=', ' ', '"']).any(is_address)
}

fn is_address(word: &str) -> bool {
    word.parse::<SocketAddr>().is_ok() || word.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
