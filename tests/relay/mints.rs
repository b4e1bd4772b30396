//! `mint:` routes, wallet URLs, purposes and onion addresses.

use serde_json::json;

use crate::support::*;

pub const ALLOW_LOOPBACK: &str = "discovery: {allow_networks: [127.0.0.1], ca_file: ca.pem}";

/// A mint that is its own gateway, unless it names another.
pub async fn mint(options: impl Into<Options>, gateway_url: Option<String>) -> Gateway {
    let info =
        json!({ "nuts": { "26": { "supported": true, "gateway_url": gateway_url } } }).to_string();
    Gateway::with_overrides(options, move |head, _| {
        head.uri.path().ends_with("/v1/info").then(|| respond(200, whole(info.clone())))
    })
    .await
}

#[tokio::test]
async fn a_mint_is_asked_for_its_gateway_and_wallet_urls_lead_there() {
    let gateway = Gateway::echo(Wire::Http2Tls).await;
    let mint = mint(Wire::Http1Tls, Some(format!("{}/ignored", gateway.origin()))).await;
    let relay = Relay::start(&format!(
        "routes: [{{path: /m, mint: '{}/Bitcoin', tls: {{ca_file: ca.pem}}}}]\n{ALLOW_LOOPBACK}
         rate_limit: {{per_client: {{rate: 1/h, burst: 7}}}}",
        mint.origin()
    ))
    .await;
    let at = gateway.address;
    let encoded = format!("/https%3A%2F%2F127.0.0.1%3a{}%2F", at.port());
    for path in [
        "/m".into(),
        gateway.wallet_url(),
        format!("/https://{at}"),
        format!("/https:/{at}/"),
        format!("//HTTPS://{at}/"),
        encoded,
        mint.wallet_url(),
    ] {
        let mut client = relay.client(Wire::Http2).await;
        client.ask(post(&path, "x")).await.is_ok("x");
    }
    relay.ask(post(&gateway.wallet_url(), "x")).await.is_problem(429, "rate_limited");
    relay
        .ask(post(&format!("{}other", gateway.wallet_url()), "x"))
        .await
        .is_problem(404, "no_route");
    relay.ask(post("/https://127.0.0.1:1/", "x")).await.is_problem(403, "not_allowed");
    assert_eq!((mint.count("GET /Bitcoin/v1/info"), mint.count("POST")), (1, 0));
    assert_eq!(
        (gateway.count("allowed_purposes"), gateway.count(&format!("POST {WELL_KNOWN}"))),
        (1, 7)
    );
}

#[tokio::test]
async fn a_wallet_url_names_only_a_well_known_gateway_on_this_host() {
    let (other_path, hosted) =
        (Gateway::echo(Wire::Http1).await, Gateway::echo(Wire::Http1Tls).await);
    let relay = Relay::start(&format!(
        "routes: [{{path: /x, gateway: '{}/x'}}, {{host: a.test, {}}}]",
        other_path.origin(),
        hosted.route()
    ))
    .await;
    relay.ask(post(&other_path.wallet_url(), "x")).await.is_problem(403, "not_allowed");
    relay.ask(post(&hosted.wallet_url(), "x")).await.is_problem(403, "not_allowed");
    relay.ask(post(&hosted.wallet_url(), "x").with("host", "a.test")).await.is_ok("x");
}

#[tokio::test]
async fn a_mint_that_is_down_holds_up_nothing_and_is_picked_up_later() {
    let (gateway, (_held, port), hung) =
        (Gateway::echo(Wire::Http2Tls).await, closed_port(), RawServer::new().await);
    let routes = format!(
        "routes: [{{name: late, path: /m, mint: 'http://127.0.0.1:{port}'}}, {{path: /hung, mint: 'http://{}'}}, {{{}}}]\n{ALLOW_LOOPBACK}",
        hung.address,
        gateway.route()
    );
    let relay = Relay::start(&routes).await;
    relay.ask(post("/", "x")).await.is_ok("x");
    let reply = relay.ask(post("/m", "x")).await;
    assert_eq!(
        reply.is_problem(502, "connection_refused").json()["detail"],
        "The mint refused the connection"
    );

    let mint = mint(Options { port, ..Wire::Http1.into() }, Some(gateway.origin())).await;
    relay.logs("gateway confirmed").await;
    drop(mint);
    relay.reload(&format!("{routes}\ntimeouts: {{connect: 9s}}")).await;
    relay.ask(post("/m", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_mint_without_ohttp_gets_a_plain_message() {
    let mint = Gateway::with_overrides(Wire::Http1, |_, _| {
        Some(respond(200, whole(r#"{"nuts":{"26":{"supported":false}}}"#)))
    })
    .await;
    let relay = Relay::start(&format!("routes: [{{mint: '{}'}}]", mint.origin())).await;
    relay.logs("as `gateway:` in place of `mint:`").await;
    relay.ask(post("/", "x")).await.is_problem(502, "mint_without_ohttp");
}

#[tokio::test]
async fn a_mint_with_no_entry_is_served_by_its_own_gateway_if_that_lists_cashu() {
    for required in ["cashu", "none"] {
        for (nuts, lists_cashu, is_served) in [
            ("{}", true, true),
            (r#"{"26":{"methods":[]}}"#, true, true),
            ("{}", false, false),
            (r#"{"26":{"supported":false}}"#, true, false),
        ] {
            let mint = Gateway::with_overrides(Wire::Http1, move |head, _| match head.uri.path() {
                "/Bitcoin/v1/info" => Some(respond(200, whole(format!(r#"{{"nuts":{nuts}}}"#)))),
                _ if lists_cashu => None,
                _ => Some(respond(404, whole("no such page"))),
            })
            .await;
            let route = format!("mint: '{}/Bitcoin', require_purpose: {required}", mint.origin());
            let relay = Relay::start(&format!("routes: [{{{route}}}]")).await;
            let reply = relay.ask(post("/", "x")).await;
            if is_served {
                reply.is_ok("x");
            } else {
                reply.is_problem(502, "mint_without_ohttp");
            }
            assert_eq!(mint.count(&format!("POST {WELL_KNOWN}")), usize::from(is_served));
        }
    }
}

#[tokio::test]
async fn a_hostile_gateway_url_is_no_way_into_the_network() {
    let inside = RawServer::new().await;
    let port = inside.address.port();
    let hostile = [
        (format!("https://127.0.0.1:{port}"), ""),
        (format!("https://localhost:{port}"), ""),
        (format!("https://[::ffff:127.0.0.1]:{port}"), ""),
        (format!("https://2130706433:{port}"), ALLOW_LOOPBACK),
        (format!("https://user@127.0.0.1:{port}"), ALLOW_LOOPBACK),
        (format!("http://127.0.0.1:{port}"), ALLOW_LOOPBACK),
    ];
    for (url, config) in hostile {
        let mint = mint(Wire::Http1, Some(url)).await;
        let relay = Relay::start(&format!(
            "routes: [{{mint: '{}', require_purpose: none}}]\n{config}",
            mint.origin()
        ))
        .await;
        let reply = relay.ask(post("/", "x")).await;
        assert!(
            reply
                .is_problem(502, "address_prohibited")
                .header("proxy-status")
                .ends_with("destination_ip_prohibited")
        );
    }
    assert!(futures_util::FutureExt::now_or_never(inside.listener.accept()).is_none());
}

#[tokio::test]
async fn require_purpose_works_on_gateway_routes() {
    let list = b"\0\x02\x2aBIP77 454403bb-9f7b-4385-b31f-acd2dae20b7e\x04Mine";
    let gateway = Gateway::with_overrides(Wire::Http1, |head, _| {
        head.uri.query().map(|_| purposes(&list[..]))
    })
    .await;
    for (purpose, status) in [("payjoin", 200), ("mine", 200), ("none", 200), ("cashu", 403)] {
        let relay =
            Relay::start(&format!("routes: [{{{}, require_purpose: {purpose}}}]", gateway.route()))
                .await;
        assert_eq!(relay.ask(post("/", "x")).await.status, status, "{purpose}");
    }
    assert_eq!(gateway.count("POST"), 3);
}

/// A SOCKS5 server that sends every connection to `to`, and reports the name it was asked for.
async fn socks(to: std::net::SocketAddr) -> (String, tokio::sync::mpsc::UnboundedReceiver<String>) {
    let (server, (sender, names)) =
        (RawServer::new().await, tokio::sync::mpsc::unbounded_channel());
    let url = format!("socks5h://{}", server.address);
    tokio::spawn(async move {
        loop {
            let (mut client, mut head) = (server.accept().await, [0; 5]);
            client.read_exact(&mut head[..3]).await.unwrap();
            client.write_all(&[5, 0]).await.unwrap();
            client.read_exact(&mut head).await.unwrap();
            assert_eq!(head[3], 3, "a name, not an address");
            let mut name = vec![0; head[4].into()];
            client.read_exact(&mut name).await.unwrap();
            sender
                .send(format!(
                    "{}:{}",
                    String::from_utf8(name).unwrap(),
                    client.read_u16().await.unwrap()
                ))
                .unwrap();
            client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await.unwrap();
            let mut upstream = tokio::net::TcpStream::connect(to).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut upstream).await },
            );
        }
    });
    (url, names)
}

#[tokio::test]
async fn onion_names_are_resolved_by_the_proxy() {
    let mint = mint(Wire::Http1, Some("http://gateway.onion:81".into())).await;
    let (proxy, mut names) = socks(mint.address).await;
    let relay =
        Relay::start(&format!("routes: [{{mint: 'http://mint.onion', proxy: '{proxy}'}}]")).await;
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.ask(post("/http://gateway.onion:81/", "x")).await.is_ok("x");
    assert_eq!(
        [names.recv().await.unwrap(), names.recv().await.unwrap()],
        ["mint.onion:80", "gateway.onion:81"]
    );
    assert_eq!(mint.last().header("host"), "gateway.onion:81");
}

#[tokio::test]
async fn a_keys_url_keeps_a_last_dot_that_its_gateway_lacks() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let (proxy, mut names) = socks(gateway.address).await;
    let relay = Relay::start(&format!(
        "routes: [{{gateway: 'http://g.test/x', keys_url: 'http://g.test.{WELL_KNOWN}', \
         allow_http: true, proxy: '{proxy}'}}]"
    ))
    .await;
    relay.ask(get("/")).await.is_ok(KEYS);
    assert_eq!(names.recv().await.unwrap(), "g.test.:80");
}

#[tokio::test]
async fn a_proxy_is_no_way_round_the_address_rule() {
    let mint = mint(Wire::Http1, Some("https://localhost:1".into())).await;
    let (proxy, mut names) = socks(mint.address).await;
    let relay =
        Relay::start(&format!("routes: [{{mint: 'http://mint.onion', proxy: '{proxy}'}}]")).await;
    relay.ask(post("/", "x")).await.is_problem(502, "address_prohibited");
    while let Ok(name) = names.try_recv() {
        assert_eq!(name, "mint.onion:80");
    }
}

#[tokio::test]
async fn a_mints_info_may_have_a_byte_order_mark_and_any_bytes_in_its_texts() {
    let info = &b"\xef\xbb\xbf{\"name\":\"M\xfcnze\",\"nuts\":{\"26\":{\"supported\":true}}}"[..];
    let mint = Gateway::with_overrides(Wire::Http1, move |head, _| {
        (head.uri.path() == "/v1/info").then(|| respond(200, whole(info)))
    })
    .await;
    let relay = Relay::start(&format!("routes: [{{mint: '{}'}}]", mint.origin())).await;
    relay.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_wallet_may_append_the_routes_own_origin_to_its_path() {
    let (gateway, other) = (Gateway::echo(Wire::Http1Tls).await, Gateway::echo(Wire::Http1).await);
    let mint = mint(Wire::Http1, Some(gateway.origin())).await;
    let relay = Relay::start(&format!(
        "routes: [{{path: /mint-a, mint: '{}'}}, {{path: /a/b, gateway: '{origin}/x', headers: {{a: b}}}}, {{gateway: '{origin}/root'}}]\n{ALLOW_LOOPBACK}",
        mint.origin(),
        origin = other.origin(),
    ))
    .await;
    let encoded = format!("/https%3A%2F%2F127.0.0.1%3a{}%2F", gateway.address.port());
    for appended in
        [mint.wallet_url(), gateway.wallet_url(), format!("//https:/{}", gateway.address), encoded]
    {
        relay.ask(post(&format!("/mint-a{appended}"), "x")).await.is_ok("x");
    }
    assert_eq!(gateway.count("POST"), 4);
    relay.ask(get(&format!("/mint-a{}", mint.wallet_url()))).await.is_ok(KEYS);
    for (path, line) in [("/a/b", "POST /x"), ("", "POST /root")] {
        relay.ask(post(&format!("{path}{}", other.wallet_url()), "x")).await.is_ok("x");
        assert_eq!(other.last().line, line);
    }
    relay
        .ask(post(&format!("/mint-a{}", other.wallet_url()), "x"))
        .await
        .is_problem(403, "not_allowed");
    relay.ask(post(&format!("/a{}", other.wallet_url()), "x")).await.is_problem(404, "no_route");
}

#[tokio::test]
async fn a_mint_cannot_claim_the_origin_of_the_route_at_the_root() {
    let gateway = Gateway::echo(Wire::Http1Tls).await;
    let mint = mint(Wire::Http1, Some(gateway.origin())).await;
    let relay = Relay::start(&format!(
        "routes: [{{gateway: '{}/custom', tls: {{ca_file: ca.pem}}}}, {{path: /m, mint: '{}'}}]\n{ALLOW_LOOPBACK}",
        gateway.origin(),
        mint.origin()
    ))
    .await;
    relay.logs("gateway confirmed").await;
    relay.ask(post(&gateway.wallet_url(), "x")).await.is_ok("x");
    assert_eq!(gateway.last().line, "POST /custom");
}

#[tokio::test]
async fn each_mint_under_one_name_is_reached_at_its_own_gateway() {
    let mut gateways = Vec::new();
    for path in ["/a", "/b&c", ""] {
        gateways.push((path, Gateway::echo(Wire::Http1Tls).await));
    }
    let named: Vec<_> = gateways.iter().map(|(path, gateway)| (*path, gateway.origin())).collect();
    let mints = Gateway::with_overrides(Wire::Http1, move |head, _| {
        let path = head.uri.path().strip_suffix("/v1/info")?;
        let (_, gateway_url) = named.iter().find(|(own, _)| *own == path)?;
        let info = json!({ "nuts": { "26": { "gateway_url": gateway_url } } });
        Some(respond(200, whole(info.to_string())))
    })
    .await;
    let mut routes = String::new();
    for (index, (path, _)) in gateways.iter().enumerate() {
        routes += &format!("{{path: /{index}, mint: '{}{path}'}},", mints.origin());
    }
    let relay = Relay::start(&format!("routes: [{routes}]\n{ALLOW_LOOPBACK}")).await;
    for (query, index) in
        [("?mint_path=%2Fa", 0), ("?mint_path=%2Fb%26c", 1), ("", 2), ("?mint_path=%2Fother", 2)]
    {
        let (_, gateway) = &gateways[index];
        let before = gateway.count("POST");
        relay.ask(post(&format!("{}{query}", mints.wallet_url()), "x")).await.is_ok("x");
        assert_eq!((gateway.count("POST"), gateway.count("mint_path")), (before + 1, 0), "{query}");
    }
}
