//! Promises 1 and 2: which header fields cross the relay.
//!
//! Neither outgoing head is made by editing the incoming one. A client's head is reduced to a
//! [`ForwardedHead`], and [`for_gateway`] makes the whole outgoing head. On the way back,
//! [`for_client`] copies an allow-list into an empty head. A field that is named neither here nor
//! by the operator does not cross.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Version,
    header::{
        AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST, RETRY_AFTER,
        TRANSFER_ENCODING, USER_AGENT,
    },
    request::Parts,
};

use crate::{
    bounds::MAX_HEAD,
    destination::RouteFields,
    failure::Failure,
    header_value::{detached, is_media_type},
    net::url::Url,
    upstream::RequestHead,
};

pub const WHOLE_TYPE: &str = "message/ohttp-req";
#[cfg(feature = "ends")]
pub const RESPONSE_TYPE: &str = "message/ohttp-res";
pub const CHUNKED_TYPE: &str = "message/ohttp-chunked-req";
static INCREMENTAL: HeaderName = HeaderName::from_static("incremental");

/// A head that is too large for a gateway can make it close a connection that others share.
/// nginx allows 8 KiB a field.
const MAX_FORWARDED_BYTES: usize = 7 * 1024;
const MAX_FORWARDED_FIELDS: usize = 32;

/// All that is kept of a client's request head.
#[derive(Clone)]
pub struct ForwardedHead {
    kind: MessageKind,
    /// The fields that the operator listed in `forward_request_headers`; usually there are none.
    forwarded: Vec<(HeaderName, HeaderValue)>,
}

/// Which of the two media types a request has.
#[derive(Clone, Copy, PartialEq)]
enum MessageKind {
    Whole,
    Chunked,
}

impl ForwardedHead {
    /// Keeps the kind of message, and the fields that are named in `forward`.
    pub fn from_request(headers: &HeaderMap, forward: &[HeaderName]) -> Result<Self, Failure> {
        let kind = MessageKind::of(headers)?;
        let mut forwarded = Vec::new();
        let mut size = 0;
        for name in forward {
            for value in headers.get_all(name) {
                size += name.as_str().len() + value.len();
                // A sensitive value is kept out of HPACK's table, which all clients share.
                let mut value = value.clone();
                value.set_sensitive(true);
                forwarded.push((name.clone(), value));
            }
        }
        if size > MAX_FORWARDED_BYTES || forwarded.len() > MAX_FORWARDED_FIELDS {
            return Err(Failure::HeadTooLarge);
        }
        Ok(Self { kind, forwarded })
    }

    pub fn is_chunked(&self) -> bool {
        self.kind == MessageKind::Chunked
    }
}

impl MessageKind {
    /// A request must have exactly one `Content-Type`, and no `Content-Encoding`.
    fn of(headers: &HeaderMap) -> Result<Self, Failure> {
        if headers.contains_key(CONTENT_ENCODING) {
            return Err(Failure::WrongType);
        }
        let mut types = headers.get_all(CONTENT_TYPE).iter();
        let media_type = types.next().ok_or(Failure::WrongType)?;
        if types.next().is_some() {
            return Err(Failure::WrongType);
        }
        if is_media_type(media_type, WHOLE_TYPE) {
            Ok(Self::Whole)
        } else if is_media_type(media_type, CHUNKED_TYPE) {
            Ok(Self::Chunked)
        } else {
            Err(Failure::WrongType)
        }
    }
}

/// All of the head that a gateway gets. Only `client` and `length` depend on the request.
pub fn for_gateway<'a>(
    url: &'a Url,
    route: RouteFields<'_>,
    client: &ForwardedHead,
    length: Option<u64>,
) -> RequestHead<'a> {
    let media_type = match client.kind {
        MessageKind::Whole => const { HeaderValue::from_static(WHOLE_TYPE) },
        MessageKind::Chunked => const { HeaderValue::from_static(CHUNKED_TYPE) },
    };
    let mut fields = Vec::with_capacity(4);
    fields.push((CONTENT_TYPE, media_type));
    if let Some(length) = length {
        fields.push((CONTENT_LENGTH, length.into()));
    }
    if client.is_chunked() {
        fields.push((INCREMENTAL.clone(), HeaderValue::from_static("?1")));
    }
    // The config refuses a name that is both forwarded and the route's own.
    fields.extend_from_slice(&client.forwarded);
    fields.extend_from_slice(route.headers);
    if let Some(token) = route.token {
        fields.push((AUTHORIZATION, token));
    }
    if !client.forwarded.iter().any(|(name, _)| name == USER_AGENT) {
        fields.push((USER_AGENT, route.user_agent));
    }
    RequestHead { method: Method::POST, url, fields }
}

/// The fields of a gateway's answer that reach the client. The body brings its own length.
pub fn for_client(gateway: &HeaderMap, forward: &[HeaderName]) -> HeaderMap {
    let mut relayed = HeaderMap::with_capacity(8);
    for (name, value) in gateway {
        let is_allowed = matches!(*name, CONTENT_TYPE | CONTENT_ENCODING | RETRY_AFTER)
            || name == INCREMENTAL
            || forward.contains(name);
        if is_allowed {
            relayed.append(name, detached(value));
        }
    }
    relayed
}

/// Refuses what the HTTP parsers let through: ambiguous hosts and codings, and large heads.
pub fn check(head: &Parts) -> Result<(), Failure> {
    let mut size = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let mut hosts = 0;
    let mut codings = 0;
    for (name, value) in &head.headers {
        size += name.as_str().len() + value.len();
        match *name {
            HOST => hosts += 1,
            TRANSFER_ENCODING if value.as_bytes().eq_ignore_ascii_case(b"chunked") => codings += 1,
            TRANSFER_ENCODING => return Err(Failure::Malformed),
            _ => {}
        }
    }
    if size > MAX_HEAD {
        return Err(Failure::HeadTooLarge);
    }
    let lacks_host = hosts == 0 && head.version == Version::HTTP_11 && head.uri.host().is_none();
    if lacks_host || hosts > 1 || codings > 1 {
        return Err(Failure::Malformed);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn noise(random: &mut Rng) -> HeaderMap {
        let known = [
            "cookie",
            "set-cookie",
            "user-agent",
            "via",
            "forwarded",
            "location",
            "alt-svc",
            "etag",
            "te",
            "host",
            "date",
            "content-length",
        ];
        let mut headers = HeaderMap::new();
        for _ in 0..random.usize(..20) {
            let name: String = if random.bool() {
                known[random.usize(..known.len())].to_owned()
            } else {
                (0..random.usize(1..12)).map(|_| random.lowercase()).collect()
            };
            headers.append(name.parse::<HeaderName>().unwrap(), random.u64(..).into());
        }
        headers
    }

    fn in_random_case(text: &str, random: &mut Rng) -> String {
        text.chars()
            .map(|letter| if random.bool() { letter.to_ascii_uppercase() } else { letter })
            .collect()
    }

    /// What the gateway gets of a request with these fields, as text, so that order counts.
    fn outgoing(mut headers: HeaderMap, content_type: &str, length: Option<u64>) -> String {
        headers.insert("content-type", content_type.parse().unwrap());
        let url = Url::parse("https://gateway.test/").unwrap();
        let user_agent = HeaderValue::from_static("relay");
        let route = RouteFields { headers: &[], token: None, user_agent };
        let client = ForwardedHead::from_request(&headers, &[]).unwrap();
        format!("{:?}", for_gateway(&url, route, &client, length).fields)
    }

    #[test]
    fn a_relayed_field_does_not_keep_the_buffer_that_it_was_read_into() {
        let buffer = bytes::Bytes::from(b"message/ohttp-res, and the answers after it".to_vec());
        let value = HeaderValue::from_maybe_shared(buffer.slice(..17)).unwrap();
        let relayed = for_client(&HeaderMap::from_iter([(CONTENT_TYPE, value)]), &[]);
        assert!(buffer.is_unique());
        assert_eq!(relayed[CONTENT_TYPE], "message/ohttp-res");
    }

    #[test]
    fn no_other_field_changes_either_head() {
        let mut random = Rng::with_seed(1);
        for _ in 0..2000 {
            let media_type = ["message/ohttp-req", "message/ohttp-chunked-req"][random.usize(..2)];
            let length = if random.bool() { Some(7) } else { None };
            let recased = in_random_case(media_type, &mut random);

            let mut noisy = noise(&mut random);
            assert!(for_client(&noisy, &[]).is_empty());

            noisy.insert("incremental", random.u8(..).to_string().parse().unwrap());
            let spelling = format!("{recased} ; id={}", random.u64(..));
            assert_eq!(
                outgoing(noisy, &spelling, length),
                outgoing(HeaderMap::new(), media_type, length)
            );
        }
    }
}
