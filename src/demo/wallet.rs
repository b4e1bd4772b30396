//! A client's side of Oblivious HTTP.

use std::io::Cursor;

use bhttp::{Message, Mode};
use ohttp::{ClientRequest, ClientResponse, KeyConfig};

use crate::wire::url::Url;

pub struct Opened {
    pub status: u16,
    pub body: Vec<u8>,
}

/// Reads keys in the RFC's list form, or as the one bare configuration that many gateways serve.
pub fn read_keys(bytes: &[u8]) -> Option<KeyConfig> {
    let listed = KeyConfig::decode_list(bytes).unwrap_or_default();
    let mut candidates = listed.into_iter().chain(KeyConfig::decode(bytes).ok());
    candidates.find(has_usable_suite)
}

/// Whether `bytes` have the shape of a key configuration, whatever its cipher. Cashu and Payjoin
/// gateways may use secp256k1, which this client lacks.
pub fn looks_like_keys(bytes: &[u8]) -> bool {
    const PUBLIC_KEY_LENGTHS: [usize; 7] = [32, 33, 56, 65, 97, 133, 1216];
    let is_config = |config: &[u8]| {
        // A key id, a KEM id, the public key, and a list of 4-byte suites.
        PUBLIC_KEY_LENGTHS.iter().any(|length| {
            let suites = config.get(3 + length..).and_then(length_prefixed);
            suites.is_some_and(|(suites, rest)| {
                rest.is_empty() && !suites.is_empty() && suites.len() % 4 == 0
            })
        })
    };
    is_config(bytes)
        || length_prefixed(bytes).is_some_and(|(first, _)| is_config(first))
        || read_keys(bytes).is_some()
}

fn length_prefixed(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}

/// The `ohttp` crate drops the suites that it lacks, and then assumes that one is left.
fn has_usable_suite(config: &KeyConfig) -> bool {
    config.encode().is_ok_and(|encoded| KeyConfig::decode(&encoded).is_ok())
}

pub fn seal_get(keys: &mut KeyConfig, target: &Url) -> Result<(Vec<u8>, ClientResponse), String> {
    let scheme = if target.origin.https { "https" } else { "http" };
    let path = target.path_and_query.to_string();
    let request = Message::request(
        b"GET".into(),
        scheme.into(),
        target.host_header.as_bytes().into(),
        path.into(),
    );
    let mut plain = Vec::new();
    request.write_bhttp(Mode::KnownLength, &mut plain).map_err(|error| error.to_string())?;
    ClientRequest::from_config(keys)
        .and_then(|client| client.encapsulate(&plain))
        .map_err(|error| error.to_string())
}

pub fn open(opener: ClientResponse, sealed: &[u8]) -> Option<Opened> {
    let plain = opener.decapsulate(sealed).ok()?;
    let response = Message::read_bhttp(&mut Cursor::new(&plain[..])).ok()?;
    Some(Opened { status: response.control().status()?.code(), body: response.content().to_vec() })
}
