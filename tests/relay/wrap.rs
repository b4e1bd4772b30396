//! What `wrap` sends, and what it says when a request cannot be sealed or is not answered.

use std::time::{Duration, SystemTime};

use crate::{
    mints::ALLOW_LOOPBACK,
    support::{ends::*, wrap::*, *},
};

#[tokio::test]
async fn requests_are_dated_stripped_padded_and_sealed() {
    let scene = Scene::new().await;
    let wrapped = scene.wrap().await;
    let info = wrapped.ask("GET", &scene.url("/v1/info"), "").await;
    assert!(info.contains(r#""7""#) && !info.contains(r#""17""#), "{info}");
    let fields = "user-agent: own\r\nclient-version: own\r\ncookie: own\r\ndate: own\r\n\
                  prefer: own\r\nblind-auth: own\r\n";
    assert!(wrapped.ask("POST", &scene.url("/v1/swap"), fields).await.ends_with("\r\n\r\nbody"));
    let mut passed = scene.mint.last().fields();
    passed.retain(|field| field.ends_with("own"));
    assert_eq!(passed, ["blind-auth: own", "prefer: own"]);
    assert!(scene.mint.last().header("date").ends_with(":00 GMT"));

    let mut posts = scene.front.server.requests();
    posts.retain(|seen| seen.line.starts_with("POST"));
    assert_eq!(posts.len(), 3);
    assert!(posts.iter().all(|post| post.header("content-length") == "1079"));
    assert_eq!(scene.front.server.count("swap"), 0);
    assert_eq!(wrapped.finish().await, "");
}

#[tokio::test]
async fn a_mint_at_a_long_path_with_an_icon_in_its_info_works() {
    let info = format!(r#"{{"icon_url":"{}","nuts":{{}}}}"#, "a".repeat(500_000));
    let mint = Gateway::with_overrides(Wire::Http1, move |head, _| {
        head.uri.path().ends_with("/v1/info").then(|| respond(200, whole(info.clone())))
    });
    let scene = Scene::around(mint.await, "/cashu/api/v1/ID", "key_tunnels: true").await;
    let wrapped = scene.wrap().await;
    assert_status(&wrapped.ask("POST", &scene.url("/cashu/api/v1/ID/v1/swap"), "").await, 200);
    assert_eq!(scene.mint.count("POST /v1/swap"), 1);
}

#[tokio::test]
async fn a_mint_that_signs_its_info_works_and_its_answer_to_a_challenge_is_not_edited() {
    let scene = Scene::around(signing_mint().await, "", "key_tunnels: true").await;
    let wrapped = scene.wrap().await;
    let challenged = wrapped.ask("GET", &scene.url("/v1/info?challenge=7"), "").await;
    assert!(challenged.ends_with(&signed_info("challenge=7")), "{challenged}");
    let plain = wrapped.ask("GET", &scene.url("/v1/info"), "").await;
    assert!(plain.contains("signature") && !plain.contains(r#""17""#), "{plain}");
    assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 200);
    assert_eq!(wrapped.finish().await, "");
}

#[tokio::test]
async fn two_mints_under_one_name_are_each_reached_through_the_relays_plain_url() {
    let mut gateways = Vec::new();
    for path in ["/a", "/b"] {
        let mint = mock_mint().await;
        let flags = format!("--mint-url https://mint.example{path}");
        let gateway = start_gateway(Folder::new(), &mint.origin(), &flags).await;
        let front = Front::before(&gateway).await;
        gateways.push((path, mint, gateway, front));
    }
    let origins: Vec<_> = gateways.iter().map(|(.., front)| front.server.origin()).collect();
    let name = Gateway::with_overrides(Wire::Http1Tls, move |head, _| {
        let origin = &origins[usize::from(head.uri.path().starts_with("/b"))];
        let entry = format!(r#"{{"supported":true,"gateway_url":"{origin}"}}"#);
        Some(respond(200, whole(format!(r#"{{"nuts":{{"26":{entry}}}}}"#))))
    })
    .await;
    let route = |path| {
        format!("{{path: {path}, mint: '{}{path}', tls: {{ca_file: ca.pem}}}}", name.origin())
    };
    let routes = format!("routes: [{}, {}]", route("/a"), route("/b"));
    let relay = Relay::start(&format!("{routes}\nkey_tunnels: true\n{ALLOW_LOOPBACK}")).await;
    relay.logs_times("gateway confirmed", 2).await;

    let command = wrap_command(&relay.folder, &format!("--relay http://{}", relay.listeners[0]));
    let wrapped = Wrapped::start(command, "read line").await;
    for (path, mint, ..) in &gateways {
        let swap = format!("{}{path}/v1/swap", name.origin());
        assert_status(&wrapped.ask("POST", &swap, "").await, 200);
        assert_eq!(mint.count("swap"), 1);
    }
}

#[tokio::test]
async fn a_mint_at_the_root_is_reached_although_its_name_leads_to_a_neighbours_gateway() {
    let neighbour = Scene::around(mock_mint().await, "/Bitcoin", "").await;
    let own = Scene::new().await;
    let info = format!(r#"{{"nuts":{{"26":{{"gateway_url":"{}"}}}}}}"#, own.front.server.origin());
    neighbour.front.tamper(move |head, reply| {
        if head.uri == "/v1/info" {
            reply.body = info.clone().into();
        }
    });
    let route = |at, path| {
        format!("{{path: {at}, mint: '{}', tls: {{ca_file: ca.pem}}}}", neighbour.url(path))
    };
    let routes = format!("routes: [{}, {}]", route("/b", "/Bitcoin"), route("/a", ""));
    let relay = Relay::start(&format!("{routes}\nkey_tunnels: true\n{ALLOW_LOOPBACK}")).await;
    relay.logs_times("gateway confirmed", 2).await;

    let wrapped = own.wrap_through(&format!("http://{}", relay.listeners[0])).await;
    assert_status(&wrapped.ask("POST", &neighbour.url("/v1/swap"), "").await, 200);
    assert_eq!((own.mint.count("swap"), neighbour.mint.count("swap")), (1, 0));
}

#[tokio::test]
async fn the_largest_call_of_a_wallet_and_its_answer_are_carried() {
    let mint = Gateway::with_overrides(Wire::Http1, |head, body| match head.uri.path() {
        "/v1/info" => Some(respond(200, whole(INFO))),
        _ => Some(respond(200, whole(body.repeat(2)))),
    });
    let scene = Scene::around(mint.await, "", "key_tunnels: true").await;
    let wrapped = scene.wrap().await;
    let body = "x".repeat(4_000_000);
    let mut stream = wrapped.send_body("POST", &scene.url("/v1/restore"), "", &body).await;
    assert!(read_until_closed(&mut stream).await.ends_with(&body.repeat(2)));
}

#[tokio::test]
async fn what_cannot_be_sealed_is_refused_with_its_true_cause_in_one_line() {
    let stranger = Gateway::echo(Wire::Http1Tls).await;
    let website = Gateway::with_overrides(Wire::Http1Tls, |_, _| Some(respond(200, whole("<p>"))));
    let website = website.await;
    let scene = Scene::new().await;
    let closed = Scene::around(mock_mint().await, "", "").await;
    let front = Front::before(&scene.relay).await;
    let (_held, dead) = closed_port();
    let down = format!("https://127.0.0.1:{dead}");
    let for_down = Relay::start(&format!("key_tunnels: true\nroutes: [{{mint: '{down}'}}]")).await;

    let swap = scene.url("/v1/swap");
    let cases = [
        (scene.relay_url(), format!("{}/v1/info", stranger.origin()), "", "to add the mint"),
        (scene.relay_url(), format!("{}/icon.png", stranger.origin()), "", "reaches only mints"),
        (scene.relay_url(), scene.url("/v1/ws"), "upgrade: websocket\r\n", "wallet to poll"),
        (closed.relay_url(), closed.url("/v1/swap"), "", "turn on --key-tunnels"),
        (front.server.origin(), swap.clone(), "", "a proxy before the relay passes no WebSocket"),
        (website.origin(), swap.clone(), "", "this URL is no relay"),
        (format!("{}/absent", scene.relay_url()), swap.clone(), "", "the relay's URL with no path"),
        (down.clone(), swap, "", "The relay refused the connection"),
        (format!("http://{}", for_down.listeners[0]), format!("{down}/v1/swap"), "", "is down"),
    ];
    for (relay_url, url, fields, cause) in cases {
        let wrapped = scene.wrap_through(&relay_url).await;
        for _ in 0..2 {
            assert_status(&wrapped.ask("POST", &url, fields).await, 502);
        }
        let told = wrapped.finish().await;
        assert!(told.lines().count() == 1 && told.contains(cause), "{cause}: {told}");
    }
    assert_eq!(scene.mint.count("POST") + closed.mint.count("POST"), 0);
    assert_eq!(stranger.sources(), []);
}

#[tokio::test]
async fn a_429_on_the_way_to_the_first_answer_stays_one() {
    let in_a_minute = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(60));
    for limited in ["/v1/info", WELL_KNOWN] {
        let scene = Scene::new().await;
        // The relay has then found the gateway, but has no keys yet.
        scene.relay.ask(get("/?allowed_purposes")).await;
        let date = in_a_minute.clone();
        scene.front.tamper(move |head, reply| {
            if head.uri.path() == limited {
                reply.status = 429;
                reply.headers.insert("retry-after", date.parse().unwrap());
            }
        });
        let answer = scene.wrap().await.ask("GET", &scene.url("/v1/keys"), "").await;
        assert_status(&answer, 429);
        assert_eq!(answer.contains("retry-after: 1\r\n"), limited == WELL_KNOWN, "{answer}");
    }
}

#[tokio::test]
async fn a_mint_that_hangs_holds_up_no_other() {
    let scene = Scene::new().await;
    scene.first_run().await;
    let (hanging, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = scene.relay.address(Wire::Http1);
    let hanging_at = hanging.address;
    let both = Gateway::start(Wire::Http1, move |request| async move {
        use http_body_util::BodyExt;
        let (head, body) = request.into_parts();
        let to = if head.uri.path().contains("hangs.test") { hanging_at } else { relay };
        let request = Request::from_parts(head, whole(body.collect().await.ok()?.to_bytes()));
        let reply = Client::connect(to, Wire::Http1, 1).await.ask(request).await;
        Some(respond(reply.status, whole(reply.body)))
    })
    .await;
    let wrapped = scene.wrap_through(&both.origin()).await;
    let mut waiting = wrapped.send("GET", "https://hangs.test/v1/keys", "").await;
    let _held = calls.next().await;
    let keys = scene.url("/v1/keys");
    tokio::select! {
        answer = wrapped.ask("GET", &keys, "") => assert_status(&answer, 200),
        answer = read_until_closed(&mut waiting) => panic!("the other waited for {answer}"),
    }
}

#[tokio::test]
async fn the_relay_is_reached_through_the_proxy_that_is_named_and_no_onion_goes_to_dns() {
    let home = Folder::new();
    for command in [
        "wrap --relay http://relay.onion -- true",
        "probe http://relay.onion --target https://mint.example/v1/info",
        "probe http://127.0.0.1:1 --keys http://a.onion --target https://mint.example/v1/info",
        "audit http://relay.onion",
    ] {
        home.run(command).await.expect(2, &["an onion address needs"]);
    }
    home.run("wrap --relay http://relay.invalid -- true").await.expect(2, &["write https://"]);
    let no_socks = "wrap --relay https://relay.invalid --proxy http://127.0.0.1:1 -- true";
    home.run(no_socks).await.expect(2, &["socks5h://"]);

    let mut ignored = wrap_command(&home, "--relay http://127.0.0.1:1");
    ignored.arg("true").env("ALL_PROXY", "socks5h://127.0.0.1:1");
    Finished::of(ignored).await.expect(0, &["ALL_PROXY is set", "--proxy"]);

    let socks = RawServer::new().await;
    let flags = format!("--relay http://relay.onion --proxy socks5h://{}", socks.address);
    let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
    let _waiting = wrapped.send("GET", "https://mint.example/v1/keys", "").await;
    let mut held = Vec::new();
    // One connection is for the keys, and one for the tunnel.
    for _ in 0..2 {
        let mut stream = socks.accept().await;
        soon(stream.read_exact(&mut [0; 3])).await.unwrap();
        stream.write_all(&[5, 0]).await.unwrap();
        let mut request = [0; 18];
        soon(stream.read_exact(&mut request)).await.unwrap();
        assert_eq!(&request[4..], b"\x0brelay.onion\0\x50");
        held.push(stream);
    }
}

#[tokio::test]
async fn probe_passes_only_where_wrap_works() {
    for (config, status, phrase) in
        [("key_tunnels: true", 0, "has signed the relay's key"), ("", 1, "turn on --key-tunnels")]
    {
        let scene = Scene::around(mock_mint().await, "", config).await;
        let (relay, target) = (scene.relay_url(), scene.url("/v1/keys"));
        let probe = format!("probe {relay} --target {target} --ca-file ca.pem");
        scene.home.run(&probe).await.expect(status, &[phrase]);
    }
}
