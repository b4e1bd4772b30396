//! What must hold of each parser in this crate, whatever its input. `cargo test` feeds these
//! seeded mutations, and the fuzzer under `fuzz/` its own.

#![expect(clippy::unwrap_used, reason = "a broken property must panic")]

use std::time::{Duration, Instant};

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AGE, CACHE_CONTROL},
};

use crate::{
    client_id::hops_from_right,
    config::{self, Purpose, units},
    destination::{self, mint, purposes},
    net::url::{Host, Url, WELL_KNOWN_GATEWAY},
    relay::wallet_url,
};

pub struct Property {
    pub name: &'static str,
    /// Panics if the property does not hold for this input.
    pub check: fn(&[u8]),
    /// Valid inputs to start from.
    pub seeds: &'static [&'static [u8]],
}

pub const ALL: &[Property] = &[
    Property { name: "urls", check: urls, seeds: URL_SEEDS },
    Property { name: "forwarded", check: forwarded_hops, seeds: FORWARDED_SEEDS },
    Property { name: "gateway_answers", check: gateway_answers, seeds: GATEWAY_ANSWER_SEEDS },
    #[cfg(feature = "ends")]
    Property { name: "sealed_requests", check: sealed_requests, seeds: SEALED_REQUEST_SEEDS },
    Property { name: "config", check: config_file, seeds: CONFIG_SEEDS },
];

const URL_SEEDS: &[&[u8]] = &[
    b"https://Gate.example:8443/a/b?k=v",
    b"/https%3A%2F%2F[::1]:1/",
    b"/https:/127.0.0.1",
    b"http://0x7f.1/",
];

const FORWARDED_SEEDS: &[&[u8]] =
    &[b"for=\"[2001:db8::1]:1\";host=\"a,\\\"b\", for=_x", b"192.0.2.1:80, ::1"];

const GATEWAY_ANSWER_SEEDS: &[&[u8]] = &[
    b"\0\x02\x01a\x05Cashu",
    br#"{"nuts":{"26":{"supported":true,"gateway_url":"https://a.example/x"}}}"#,
    b"public, max-age=600, s-maxage=\"7\"",
    b"\0\x29\x01\0\x20aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\0\x04\0\x01\0\x01",
];

#[cfg(feature = "ends")]
const SEALED_REQUEST_SEEDS: &[&[u8]] = &[
    b"\0\x04POST\x05https\x01a\x13/a/../v1/%6beys/b?c\x0d\x0aclear-auth\x01t\x02{}\0\0",
    b"\x02\x03GET\0\0\x08/v1/info\x01a\x01b\0\x01x\0\0",
    b"/m/v1/mint/quote/./%2e%2e/bolt11",
    b"\x01\0\x20\0\x01\0\x01aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\
        aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
    b"\x01\0\x16\0\x01\0\x03\x04aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\
        aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
];

const CONFIG_SEEDS: &[&[u8]] = &[
    include_bytes!("../../config.example.yaml"),
    b"routes: [&a {gateway: 'https://a/b', rate_limit: {per_client: {rate: 5/s, burst: 9}}}, \
        {<<: *a, path: /b}]",
    b"1m30s",
    b"8 MiB",
];

/// A URL that is accepted means the same to another parser, and the same when read again.
fn urls(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(url) = Url::parse(&text) {
        assert_has_one_meaning(&url);
    }
    if let Ok((_, origin)) = wallet_url::split(&text) {
        assert_has_one_meaning(&origin.with_path("/").unwrap());
    }
}

fn assert_has_one_meaning(url: &Url) {
    assert!(Url::parse(&url.absolute.to_string()).unwrap().spelt_as(&url.origin) == *url);
    assert!(!url.to_string().contains('?'));
    if let Ok(theirs) = ::url::Url::parse(&url.origin.to_string()) {
        assert_eq!(matches!(url.origin.host, Host::Name(_)), theirs.domain().is_some());
        assert_eq!(Some(url.origin.port), theirs.port_or_known_default());
    }
}

/// Nothing that a client writes on the left changes the hop that a proxy appends.
fn forwarded_hops(input: &[u8]) {
    assert_appended_hop_is_read("x-forwarded-for", input, b", 192.0.2.9");
    assert_appended_hop_is_read("forwarded", input, b", for=192.0.2.9;host=\"a\"");
}

fn assert_appended_hop_is_read(name: &'static str, from_client: &[u8], appended: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(&[from_client, appended].concat()) else { return };
    let name = HeaderName::from_static(name);
    let headers = HeaderMap::from_iter([(name.clone(), value)]);
    let hops: Vec<_> = hops_from_right(&headers, &name).collect();
    assert_eq!(hops[0], Some([192, 0, 2, 9].into()));
}

/// Reads the input as each thing that a gateway or a mint may answer.
fn gateway_answers(input: &[u8]) {
    opt_in_spells_out_its_purpose(input);
    mint_names_only_the_well_known_path(input);
    lifetime_stays_in_bounds(input);
    keys_that_are_read_can_be_used(input);
}

fn opt_in_spells_out_its_purpose(input: &[u8]) {
    if purposes::lists_any(input, &[Purpose("Cashu".into())]) {
        assert!(input.windows(6).any(|entry| entry.eq_ignore_ascii_case(b"\x05cashu")));
    }
}

fn mint_names_only_the_well_known_path(input: &[u8]) {
    let mint = Url::parse("https://mint.example/x").unwrap();
    if let Ok(Some(url)) = mint::gateway_in_info(&mint, &String::from_utf8_lossy(input)) {
        assert_eq!(url.path_and_query, WELL_KNOWN_GATEWAY);
    }
}

fn lifetime_stays_in_bounds(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    let headers = HeaderMap::from_iter([(CACHE_CONTROL, value.clone()), (AGE, value)]);
    let default = Duration::from_secs(5);
    let bounds = Duration::from_secs(1)..=Duration::from_secs(9);
    let lifetime = destination::freshness::lifetime(&headers, default, bounds.clone());
    assert!(bounds.contains(&lifetime));
}

fn keys_that_are_read_can_be_used(input: &[u8]) {
    for config in destination::key_configs::read(input).unwrap_or_default() {
        assert!(config.bytes.len() >= 41);
        #[cfg(feature = "ends")]
        if let Some(key) = crate::ends::sealing::PublicKey::new(&config) {
            assert!(key.seal(b"x").is_some());
        }
    }
}

/// What was not sealed is not opened, and a path that passes is one of the API's to any parser.
#[cfg(feature = "ends")]
fn sealed_requests(input: &[u8]) {
    use std::sync::LazyLock;

    use crate::ends::{encapsulation::PrivateKey, gateway::api_path::ApiPath, message};

    static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::derive(1, &[7; 32]).unwrap());
    assert!(KEY.open(input).is_none());
    let _ = message::decode_response(input);

    let path_and_query = match message::decode_request(input) {
        Some(request) => request.path_and_query,
        None => String::from_utf8_lossy(input).into(),
    };
    let raw_path = path_and_query.split('?').next().unwrap();
    if let Some(ApiPath { call: path, .. }) = ApiPath::parse(raw_path) {
        assert!(path.starts_with("/v1/") && !path.contains(['%', '.', ';']));
        let theirs = ::url::Url::parse("http://a.test").unwrap().join(&path).unwrap();
        assert_eq!(theirs.path(), path);
    }
}

/// Reads the input as a single value of a config file, and as a whole file.
fn config_file(input: &[u8]) {
    sizes_and_durations_can_be_used(input);
    file_gives_settings_or_a_mistake(input);
}

fn sizes_and_durations_can_be_used(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    assert_ne!(units::size(&text), Ok(0));
    if let Ok(time) = units::duration(&text) {
        assert!(Instant::now().checked_add(time * 4).is_some());
    }
}

fn file_gives_settings_or_a_mistake(input: &[u8]) {
    let Ok((yaml, _)) = config::document::parse(input) else { return };
    let Ok(document) = serde_json::to_value(yaml) else { return };
    // A mutated path could name any file on the machine.
    if document.to_string().contains("_file") {
        return;
    }
    match config::load_flags(&document, str::to_owned) {
        Ok(loaded) => {
            let relay = &loaded.config.relay;
            assert!(!relay.routes.is_empty() || relay.discovery.is_some());
        }
        Err(mistakes) => assert!(!mistakes.0.is_empty()),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Deletes, repeats or replaces a few bytes.
    fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
        const SYNTAX: &[u8] = b"\"\\,;:/[]{}%@.?#&*!-= \t\n0123456789x\0\xff";
        let at = random.usize(..=bytes.len());
        let end = random.usize(at..=bytes.len().min(at + 8));
        let replacement = match random.u8(..4) {
            0 => Vec::new(),
            1 => bytes[at..end].repeat(3),
            2 => vec![random.u8(..)],
            _ => vec![SYNTAX[random.usize(..SYNTAX.len())]],
        };
        bytes.splice(at..end, replacement);
    }

    #[test]
    fn parsers_hold_under_seeded_mutations() {
        let mut random = Rng::with_seed(9458);
        for property in ALL {
            for seed in property.seeds.iter().cycle().take(4000) {
                let mut input = seed.to_vec();
                for _ in 0..random.u8(..4) {
                    mutate(&mut input, &mut random);
                }
                let held = std::panic::catch_unwind(|| (property.check)(&input)).is_ok();
                assert!(held, "{} broke on {}", property.name, input.escape_ascii());
            }
        }
    }
}
