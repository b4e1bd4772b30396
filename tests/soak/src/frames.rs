//! HTTP/2 frame by frame, for clients that misbehave.

use relay_bench::client::{CHUNKED_REQUEST_TYPE, REQUEST_TYPE};

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const CONTINUATION: u8 = 9;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;

/// How a client begins.
pub fn preface() -> Vec<u8> {
    [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), frame(SETTINGS, 0, 0, b"")].concat()
}

pub fn post(path: &str, stream: u32, flags: u8) -> Vec<u8> {
    frame(HEADERS, flags, stream, &post_block(path))
}

pub fn chunked_post(path: &str, stream: u32) -> Vec<u8> {
    let block = [request_block("POST", path), fields(&[("content-type", CHUNKED_REQUEST_TYPE)])];
    frame(HEADERS, END_HEADERS, stream, &block.concat())
}

pub fn post_block(path: &str) -> Vec<u8> {
    [request_block("POST", path), fields(&[("content-type", REQUEST_TYPE)])].concat()
}

pub fn get(path: &str, stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, stream, &request_block("GET", path))
}

fn request_block(method: &str, path: &str) -> Vec<u8> {
    fields(&[(":method", method), (":scheme", "http"), (":authority", "a"), (":path", path)])
}

/// HPACK with no compression.
pub fn fields(fields: &[(&str, &str)]) -> Vec<u8> {
    fields.iter().flat_map(|(name, value)| [vec![0], text(name), text(value)].concat()).collect()
}

/// HPACK that adds one field to the table, and then repeats it at a byte each time.
pub fn repeated_field(name: &str, value: &str, references: usize) -> Vec<u8> {
    const ADD_TO_TABLE: u8 = 0x40;
    const NEWEST_ENTRY: u8 = 0x80 | 62;
    [vec![ADD_TO_TABLE], text(name), text(value), vec![NEWEST_ENTRY; references]].concat()
}

/// A string after its length, which is written as RFC 7541 §5.1 says.
fn text(text: &str) -> Vec<u8> {
    let mut encoded = Vec::new();
    let mut length = text.len();
    if length >= 127 {
        encoded.push(127);
        length -= 127;
        while length >= 128 {
            encoded.push(0x80 | (length % 128) as u8);
            length /= 128;
        }
    }
    encoded.push(length as u8);
    encoded.extend_from_slice(text.as_bytes());
    encoded
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}
