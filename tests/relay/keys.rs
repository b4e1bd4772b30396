//! Keys and purposes through the relay.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn all_clients_get_the_same_bytes_from_one_fetch() {
    let gateway = Gateway::echo(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, "").await;
    let asking = (1..20).map(|source| {
        relay.ask_from(
            source,
            get("/?canary").with("cookie", "canary").with("cache-control", "no-cache"),
        )
    });
    for reply in join_all(asking).await {
        assert_eq!(reply.is_ok(KEYS).header("content-type"), "application/ohttp-keys");
        assert!(reply.header("age").parse::<u32>().is_ok());
    }
    relay.ask(get(&gateway.wallet_url())).await.is_ok(KEYS);
    assert_eq!(
        gateway.last().fields(),
        ["accept: application/ohttp-keys", "accept-encoding: identity", AGENT]
    );
    for _ in 0..2 {
        let reply = relay.ask(get("/?allowed_purposes")).await;
        assert_eq!((&reply.body[..], reply.header("content-type")), (CASHU, PURPOSES_TYPE));
    }
    assert_eq!(gateway.requests().len(), 2);
}

#[tokio::test]
async fn a_routes_header_replaces_the_relays_own_in_a_look_up() {
    let gateway = Gateway::with_overrides(Wire::Http1, |head, _| {
        let accepted: Vec<_> = head.headers.get_all("accept").iter().collect();
        Some(respond(if accepted == ["a/b"] { 200 } else { 406 }, whole(KEYS)))
    });
    let gateway = gateway.await;
    let url = format!("{}{WELL_KNOWN}", gateway.origin());
    let config = format!("routes: [{{gateway: '{url}', headers: {{accept: a/b}}}}]");
    Relay::start(&config).await.ask(get("/")).await.is_ok(KEYS);
}

#[tokio::test]
async fn keys_url_is_used_and_bad_answers_are_not_passed_for_keys() {
    let gateway = Gateway::with_overrides(Wire::Http1, |head, _| match head.uri.path() {
        "/aged" => Some(respond(200, whole(KEYS)).with("age", "100").with("set-cookie", "mark")),
        "/huge" => Some(respond(200, whole(vec![0; 17_000]))),
        "/page" => Some(respond(200, whole("<script>")).with("content-type", "text/html")),
        _ => Some(respond(404, whole(""))),
    });
    let gateway = gateway.await;
    let origin = gateway.origin();
    let routes = ["aged", "huge", "page", "gone"].map(|name| {
        format!("{{path: /{name}, gateway: '{origin}/x', keys_url: '{origin}/{name}'}}")
    });
    let relay = Relay::start(&format!("routes: [{}]", routes.join(", "))).await;
    let reply = relay.ask(get("/aged")).await;
    assert!(
        reply.is_ok(KEYS).header("age").parse::<u32>().unwrap() >= 100
            && reply.header("set-cookie").is_empty()
    );
    for (path, cause) in [
        ("/huge", "response_too_large"),
        ("/page", "http_protocol_error"),
        ("/gone", "unexpected_status"),
    ] {
        relay.ask(get(path)).await.is_problem(502, cause);
    }
}

#[tokio::test]
async fn rejected_keys_are_refreshed_early_but_rarely() {
    const KEY_PROBLEM: &str =
        r#"{"type":"https://iana.org/assignments/http-problem-types#ohttp-key"}"#;
    const JSON: &str = "application/problem+json";
    for (status, media_type, problem, expected) in [
        (400, JSON, KEY_PROBLEM, "keys 1"),
        (400, "text/plain", "cannot decapsulate", "keys 1"),
        (401, "text/plain", "", "keys 1"),
        (422, JSON, "", "keys 1"),
        (400, "message/ohttp-res", "sealed", "keys 0"),
        (429, JSON, "", "keys 0"),
        (503, JSON, "", "keys 0"),
    ] {
        let fetches = AtomicU32::new(0);
        let gateway =
            Gateway::with_overrides(Wire::Http1, move |head, _| match head.method.as_str() {
                "GET" => {
                    Some(respond(200, whole(format!("keys {}", fetches.fetch_add(1, SeqCst)))))
                }
                _ => Some(respond(status, whole(problem)).with("content-type", media_type)),
            });
        let gateway = gateway.await;
        let relay = Relay::before(&gateway, "").await;
        relay.ask(get("/")).await.is_ok("keys 0");
        for _ in 0..3 {
            let reply = relay.ask(post("/", "x")).await;
            assert_eq!((reply.status, reply.text().as_str()), (status, problem));
            relay.ask(get("/")).await.is_ok(expected);
        }
    }
}

#[tokio::test]
async fn forwarded_response_headers_come_with_keys_the_same_for_all() {
    let fetches = AtomicU32::new(0);
    let gateway = Gateway::with_overrides(Wire::Http1, move |_, _| {
        let fingerprint = fetches.fetch_add(1, SeqCst).to_string();
        Some(respond(200, whole(KEYS)).with("key-fingerprint", &fingerprint).with("etag", "mark"))
    });
    let gateway = gateway.await;
    let config =
        format!("routes: [{{{}, forward_response_headers: [key-fingerprint]}}]", gateway.route());
    let relay = Relay::start(&config).await;
    for source in [1, 2] {
        let reply = relay.ask_from(source, get("/")).await;
        assert_eq!((reply.is_ok(KEYS).header("key-fingerprint"), reply.header("etag")), ("0", ""));
    }
    relay.reload(&config.replace("key-fingerprint", "")).await;
    assert_eq!(relay.ask(get("/")).await.header("key-fingerprint"), "");
}

#[tokio::test]
async fn whatever_http_allows_a_look_up_gives_the_keys_or_a_clear_error() {
    const OK: &str = "200 OK\r\ncontent-type: application/ohttp-keys";
    let sized = |head: &str, body: &str| {
        format!("HTTP/1.1 {head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    };
    let cases = [
        (format!("HTTP/1.1 103 Early Hints\r\n\r\n{}", sized(OK, KEYS)), None),
        (format!("HTTP/1.0 {OK}\r\n\r\n{KEYS}"), None),
        (
            format!(
                "HTTP/1.1 {OK}\r\ntransfer-encoding: chunked\r\n\r\n29\r\n{KEYS}\r\n0\r\na: b\r\n\r\n"
            ),
            None,
        ),
        (sized("200 OK\r\ncontent-type: text/plain\r\ncontent-encoding: Identity", KEYS), None),
        (sized(&format!("{OK}\r\ncontent-encoding: gzip"), "\x1f"), Some("compressed")),
        (sized("200 OK\r\ncontent-type: application/json", "{}"), Some("in place of keys")),
        (sized(OK, ""), Some("in place of keys")),
        (sized("203 Changed", KEYS), Some("203")),
        (sized("206 Partial\r\ncontent-range: bytes 0-3/41", &KEYS[..4]), Some("206")),
        ("HTTP/1.1 304 Not Modified\r\nlocation: /x\r\n\r\n".into(), Some("304")),
        (sized("302 Nowhere", ""), Some("302")),
        (format!("HTTP/1.1 {OK}\r\ncontent-length: 99\r\n\r\n{KEYS}"), Some("broke off")),
    ];
    for (answer, error) in cases {
        let gateway = RawServer::new().await;
        let relay = Relay::start(&format!("routes: [{{{}}}]", gateway.route("http"))).await;
        tokio::spawn(async move {
            loop {
                let mut upstream = gateway.accept().await;
                read_head(&mut upstream).await;
                upstream.write_all(answer.as_bytes()).await.unwrap();
            }
        });
        let reply = relay.ask(get("/")).await;
        match error {
            None => assert_eq!(reply.is_ok(KEYS).header("content-type"), "application/ohttp-keys"),
            Some(phrase) => {
                assert!(reply.status == 502 && reply.text().contains(phrase), "{}", reply.text())
            }
        }
    }
}

#[tokio::test]
async fn all_clients_get_one_statement_until_a_key_is_refused() {
    let fetches = AtomicU32::new(0);
    let gateway = Gateway::with_overrides(Wire::Http1, move |head, _| match head.uri.query() {
        Some("signed_keys") => {
            let statement = format!(r#"{{ "signature": "{}" }}"#, fetches.fetch_add(1, SeqCst));
            Some(respond(200, whole(statement)).with("content-type", "text/html"))
        }
        _ => Some(respond(400, whole("unknown key"))),
    })
    .await;
    let relay = Relay::before(&gateway, "").await;
    for expected in [r#"{ "signature": "0" }"#, r#"{ "signature": "1" }"#] {
        for client in 1..=5 {
            let reply = relay.ask_from(client, get("/?signed_keys&own=mark")).await;
            assert_eq!(reply.is_ok(expected).header("content-type"), "application/json");
        }
        assert_eq!(relay.ask(post("/", "x")).await.status, 400);
    }
    assert_eq!((gateway.count("signed_keys"), gateway.count("mark")), (2, 0));
}

#[tokio::test]
async fn a_gateway_without_a_statement_gives_all_clients_a_404_from_one_fetch() {
    for (status, body) in [(200, KEYS), (200, "{}"), (400, "what?"), (404, "")] {
        let gateway =
            Gateway::with_overrides(Wire::Http1, move |_, _| Some(respond(status, whole(body))));
        let gateway = gateway.await;
        let relay = Relay::before(&gateway, "").await;
        for client in 1..=3 {
            relay.ask_from(client, get("/?signed_keys")).await.is_problem(404, "no_statement");
        }
        assert_eq!(gateway.count("signed_keys"), 1);
    }
}
