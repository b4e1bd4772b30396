//! The messages inside the encryption: Binary HTTP (RFC 9292), padded to a few sizes.

use std::io::Cursor;

use bhttp::{Message, Mode};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use crate::net::url::Url;

const KIB: usize = 1024;
/// A longer message is padded to whole mebibytes.
const PADDED_LENGTHS: [usize; 5] = [KIB, 4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB];
/// The longest request, with its padding. A swap of 8,192 inputs and as many outputs fits.
pub const MAX_REQUEST: usize = 4 * KIB * KIB;
const MAX_FIELDS: usize = 100;
/// An empty part is one zero byte, and a message ends in three parts: fields, content, trailers.
const OMITTABLE_PARTS: usize = 3;

/// A request as a gateway needs it. The authority that it named does not matter.
pub struct InnerRequest {
    pub method: Method,
    pub path_and_query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub fn encode_request(method: &Method, url: &Url, headers: &HeaderMap, body: &[u8]) -> Vec<u8> {
    let scheme = if url.origin.https { "https" } else { "http" };
    let authority = url.host_header.as_bytes();
    let path = url.path_and_query.to_string();
    let message =
        Message::request(method.as_str().into(), scheme.into(), authority.into(), path.into());
    encode(message, headers, body)
}

/// Nothing if the status is not a final one that HTTP knows.
pub fn encode_response(response: &Response<Bytes>) -> Option<Vec<u8>> {
    if response.status().is_informational() {
        return None;
    }
    let message = Message::response(response.status().as_u16().try_into().ok()?);
    Some(encode(message, response.headers(), response.body()))
}

pub fn decode_request(bytes: &[u8]) -> Option<InnerRequest> {
    let message = read(bytes)?;
    Some(InnerRequest {
        method: Method::from_bytes(message.control().method()?).ok()?,
        path_and_query: str::from_utf8(message.control().path()?).ok()?.to_owned(),
        headers: headers_of(&message)?,
        body: Bytes::copy_from_slice(message.content()),
    })
}

pub fn decode_response(bytes: &[u8]) -> Option<Response<Bytes>> {
    let message = read(bytes)?;
    let mut response = Response::new(Bytes::copy_from_slice(message.content()));
    *response.status_mut() = StatusCode::from_u16(message.control().status()?.code()).ok()?;
    *response.headers_mut() = headers_of(&message)?;
    Some(response)
}

fn encode(mut message: Message, headers: &HeaderMap, body: &[u8]) -> Vec<u8> {
    for (name, value) in headers {
        message.put_header(name.as_str(), value.as_bytes());
    }
    message.write_content(body);
    let mut bytes = Vec::new();
    // Writing to a vector cannot fail.
    let _ = message.write_bhttp(Mode::KnownLength, &mut bytes);
    bytes.resize(padded_length(bytes.len()), 0);
    bytes
}

pub fn padded_length(length: usize) -> usize {
    let fitting = PADDED_LENGTHS.into_iter().find(|padded| *padded >= length);
    fitting.unwrap_or(length.next_multiple_of(KIB * KIB))
}

/// Reads a message, which may leave out its last parts if they are empty (RFC 9292 §3.8).
///
/// The crate knows that rule only for messages of known length. So it is given zeros to read on
/// into, and each that it takes must have stood for a whole empty part, not the rest of a cut one.
fn read(bytes: &[u8]) -> Option<Message> {
    let (message, zeros_taken) = read_on_into(bytes, &[0])?;
    let is_empty_from_the_end =
        [message.trailer().is_empty(), message.content().is_empty(), message.header().is_empty()];
    if is_empty_from_the_end.get(..zeros_taken)?.contains(&false) {
        return None;
    }
    // A zero may also have completed a length that was cut. The two-byte form of zero does not.
    if zeros_taken > 0 {
        read_on_into(bytes, &[0x40, 0])?;
    }
    Some(message)
}

/// Reads `bytes` as if a few copies of `zero` followed, and says how many bytes of those it took.
fn read_on_into(bytes: &[u8], zero: &[u8]) -> Option<(Message, usize)> {
    let mut cursor = Cursor::new([bytes, &zero.repeat(OMITTABLE_PARTS + 1)].concat());
    let message = Message::read_bhttp(&mut cursor).ok()?;
    Some((message, (cursor.position() as usize).saturating_sub(bytes.len())))
}

fn headers_of(message: &Message) -> Option<HeaderMap> {
    let fields = message.header().fields();
    if fields.len() > MAX_FIELDS {
        return None;
    }
    let mut headers = HeaderMap::new();
    for field in fields {
        let name = HeaderName::from_bytes(field.name()).ok()?;
        headers.append(name, HeaderValue::from_bytes(field.value()).ok()?);
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ends::vectors::{bytes, vectors};

    #[test]
    fn answers_are_read_and_padded_as_the_vectors_say() {
        for vector in vectors("responses").as_array().unwrap() {
            let read = decode_response(&bytes(&vector["message"]));
            let status = read.as_ref().map(|response| u64::from(response.status().as_u16()));
            assert_eq!(status, vector["status"].as_u64(), "{}", vector["name"]);
            let body = read.as_ref().map(|response| str::from_utf8(response.body()).unwrap());
            assert_eq!(body, vector["body"].as_str(), "{}", vector["name"]);
        }
        for pair in vectors("padding").as_array().unwrap() {
            assert_eq!(padded_length(pair[0].as_u64().unwrap() as usize), pair[1]);
        }
    }

    #[test]
    fn a_length_that_is_cut_is_not_taken_for_zero() {
        for cut in [&[0x40][..], &[0x80, 0, 0], &[0xc0, 0, 0, 0, 0, 0, 0]] {
            for parts_before in 0..OMITTABLE_PARTS {
                let message = [&b"\x01\x40\xc8"[..], &vec![0; parts_before], cut].concat();
                assert!(decode_response(&message).is_none(), "{message:?}");
            }
        }
    }

    /// A request with those of its three last parts filled whose bit is set in `filled`.
    fn written(mode: Mode, filled: u8) -> Vec<u8> {
        let mut message = Message::request("GET".into(), "https".into(), "a".into(), "/b".into());
        if filled & 1 != 0 {
            message.put_header("name", "value");
        }
        if filled & 2 != 0 {
            message.write_content("content with a length of two bytes ".repeat(2));
        }
        if filled & 4 != 0 {
            message.put_trailer("name", "value");
        }
        let mut bytes = Vec::new();
        message.write_bhttp(mode, &mut bytes).unwrap();
        bytes
    }

    #[test]
    fn a_message_may_end_early_only_where_empty_parts_follow() {
        for mode in [Mode::KnownLength, Mode::IndeterminateLength] {
            let mut valid = Vec::new();
            for (filled, empty_at_the_end) in (0..8).zip([3, 2, 1, 1, 0, 0, 0, 0]) {
                let whole = written(mode, filled);
                for omitted in 0..=empty_at_the_end {
                    valid.push(whole[..whole.len() - omitted].to_vec());
                }
            }
            for whole in &valid {
                for length in 0..=whole.len() {
                    let start = whole[..length].to_vec();
                    let is_read = decode_request(&start).is_some();
                    assert_eq!(is_read, valid.contains(&start), "{start:?}");
                }
            }
        }
    }
}
