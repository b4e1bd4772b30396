//! `gateway`, with the `ohttp` crate as its client.

use std::os::unix::fs::PermissionsExt;

use crate::support::{ends::*, *};

#[tokio::test]
async fn it_serves_the_purpose_and_the_mints_info_with_the_entry_added() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    assert_eq!(gateway.ask(get(&format!("{WELL_KNOWN}?allowed_purposes"))).await.body, CASHU);
    let mut expected: serde_json::Value = serde_json::from_str(INFO).unwrap();
    let info = gateway.ask(get("/v1/info")).await.json();
    expected["nuts"]["26"] = info["nuts"]["26"].clone();
    assert_eq!(info, expected);
    assert_eq!(info["nuts"]["26"]["supported"], true);
    assert_eq!(gateway.ask(get("/v1/keys")).await.status, 404);
}

#[tokio::test]
async fn only_the_api_of_its_one_target_is_reached_and_nothing_is_logged() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &format!("{}/Bitcoin", mint.origin()), "").await;
    gateway.logs("the mint answers").await;
    let mut swap = inner("POST", "/Bitcoin/v1/x/../swap", "secret proofs");
    for name in ["x-forwarded-for", "forwarded", "x-real-ip", "upgrade", "x-named", "clear-auth"] {
        swap.put_header(name, "secret");
    }
    swap.put_header("host", "elsewhere.invalid");
    swap.put_header("connection", "x-named");
    let (status, answer) = ask(&gateway, &swap).await;
    assert_eq!((status, answer.content()), (200, &b"secret proofs"[..]));
    assert_eq!(answer.header().get(b"set-cookie"), None);
    let seen = mint.last();
    assert!(seen.line.starts_with("POST /Bitcoin/v1/swap"), "{}", seen.line);
    assert_eq!(seen.header("host"), mint.address.to_string());
    let mut passed = seen.fields();
    passed.retain(|field| field.ends_with("secret"));
    assert_eq!(passed, ["clear-auth: secret"]);

    let before = mint.requests().len();
    for path in ["/admin", "/v1/keys/%2e%2e/%2e%2e/admin", "/v1/ws", "/Other/v1/keys"] {
        assert_eq!(ask(&gateway, &inner("GET", path, "")).await.0, 404, "{path}");
    }
    assert_eq!(ask(&gateway, &inner("DELETE", "/v1/keys", "")).await.0, 405);
    assert_eq!(mint.requests().len(), before);
    assert!(!gateway.log().contains("secret") && !gateway.log().contains("swap"));
}

#[tokio::test]
async fn answers_are_padded_and_a_replay_is_refused() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let mut lengths = Vec::new();
    for length in [1, 500, 1500, 3000] {
        let (sealed, _) =
            seal(&keys(&gateway).await, &inner("POST", "/v1/swap", &"x".repeat(length)));
        lengths.push(gateway.ask(post(WELL_KNOWN, sealed.clone())).await.body.len());
        assert_eq!(gateway.ask(post(WELL_KNOWN, sealed)).await.status, 409);
    }
    assert!(lengths[0] == lengths[1] && lengths[1] < lengths[2] && lengths[2] == lengths[3]);
    assert_eq!(mint.count("/v1/swap"), 4);
}

#[tokio::test]
async fn keys_outlive_a_restart_and_a_stale_one_gets_the_rfcs_problem() {
    let (mint, home) = (mock_mint().await, Folder::new());
    let mut first = start_gateway(Folder::new(), &mint.origin(), "").await;
    let (published, state) = (keys(&first).await, first.folder.0.path().join("keys"));
    assert_eq!(state.join("keys.json").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let second_at_once =
        "gateway --target http://127.0.0.1:1 --state-dir keys --listen 127.0.0.1:0";
    first.folder.run(second_at_once).await.expect(1, &["another gateway is using"]);
    first.signal(Signal::TERM);
    assert!(first.exit().await.success());
    std::fs::rename(state, home.0.path().join("keys")).unwrap();
    assert_eq!(keys(&start_gateway(home, &mint.origin(), "").await).await, published);

    let other = start_gateway(Folder::new(), &mint.origin(), "").await;
    let (sealed, _) = seal(&published, &inner("GET", "/v1/keys", ""));
    let reply = other.ask(post(WELL_KNOWN, sealed)).await;
    assert_eq!((reply.status, reply.header("content-type")), (400, "application/problem+json"));
    assert_eq!(reply.json()["type"], "https://iana.org/assignments/http-problem-types#ohttp-key");
}

#[tokio::test]
async fn it_starts_while_the_mint_is_down_and_says_so_inside_the_encryption() {
    let (_held, port) = closed_port();
    let gateway = start_gateway(Folder::new(), &format!("http://127.0.0.1:{port}"), "").await;
    gateway.logs("the mint is down").await;
    assert_eq!(ask(&gateway, &inner("GET", "/v1/keys", "")).await.0, 502);
}

#[tokio::test]
async fn a_melt_whose_connection_breaks_is_not_sent_again() {
    let mint = Gateway::start(Wire::Http1, async |request| {
        (request.method() == "GET").then(|| respond(200, whole(INFO)))
    })
    .await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    gateway.logs("the mint answers").await;
    assert_eq!(ask(&gateway, &inner("POST", "/v1/melt/bolt11", "{}")).await.0, 502);
    assert_eq!(mint.count("melt"), 1);
}

#[tokio::test]
async fn a_slow_melt_holds_its_place_and_is_finished_after_sigterm() {
    let (mint, mut calls) = Gateway::manual(Wire::Http1).await;
    let mut gateway = start_gateway(Folder::new(), &mint.origin(), "--max-in-flight 1").await;
    calls.next().await.finish(INFO).await;
    gateway.logs("the mint answers").await;
    let (published, melt) = (keys(&gateway).await, inner("POST", "/v1/melt/bolt11", "{}"));
    let (sealed, opener) = seal(&published, &melt);
    let mut wallet = gateway.client(Wire::Http1).await;
    let started = wallet.start(post(WELL_KNOWN, sealed)).await;
    let call = calls.next().await;
    assert_eq!(gateway.ask(post(WELL_KNOWN, seal(&published, &melt).0)).await.status, 503);

    gateway.signal(Signal::TERM);
    gateway.logs("shutting down").await;
    call.finish("paid").await;
    assert_eq!(unseal(opener, &Reply::read(started).await).1.content(), b"paid");
    assert!(gateway.exit().await.success());
}

#[tokio::test]
async fn size_and_rate_are_bounded() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--rate 1").await;
    assert_eq!(gateway.ask(post(WELL_KNOWN, vec![0; 4097 * 1024 + 1])).await.status, 413);
    let published = keys(&gateway).await;
    let request = || post(WELL_KNOWN, seal(&published, &inner("GET", "/v1/keys", "")).0);
    until(async || gateway.ask(request()).await.status == 429).await;
}

#[tokio::test]
async fn an_upload_over_a_slow_link_is_read_to_its_end() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let (sealed, opener) = seal(&keys(&gateway).await, &inner("POST", "/v1/restore", "{}"));
    let (link, body) = feed(sealed[..1].to_vec());
    let mut front = gateway.client(Wire::Http1).await;
    let started = front.start(request("POST", WELL_KNOWN, body).with("content-type", WHOLE)).await;
    // The link's pace is what is tested: the whole takes longer than any pause may.
    let mut pace = tokio::time::interval(std::time::Duration::from_secs(1));
    for byte in &sealed[1..34] {
        pace.tick().await;
        link.send(vec![*byte]);
    }
    link.send(sealed[34..].to_vec());
    drop(link);
    assert_eq!(unseal(opener, &Reply::read(started).await).0, 200);
}

#[tokio::test]
async fn probe_speaks_both_key_styles_through_a_relay() {
    let mint = mock_mint().await;
    for (style, start) in [("rfc", &[0, 45, 1, 0, 0x20][..]), ("cdk", &[1, 0, 0x16])] {
        let flags = format!("--key-style {style}");
        let gateway = start_gateway(Folder::new(), &mint.origin(), &flags).await;
        assert!(keys(&gateway).await.starts_with(start));
        let origin = format!("http://{}", gateway.listeners[0]);
        let relay =
            Relay::start(&format!("key_tunnels: true\nroutes: [{{mint: '{origin}'}}]")).await;
        let probe = format!("probe http://{}/ --target {origin}/v1/info", relay.listeners[0]);
        relay.folder.run(&probe).await.expect(0, &["mock", "has signed the relay's key"]);
    }
}

#[tokio::test]
async fn the_identity_outlasts_the_keys_and_signs_those_that_are_accepted() {
    use aws_lc_rs::{digest, signature};

    let mint = mock_mint().await;
    let mut first = start_gateway(Folder::new(), &mint.origin(), "").await;
    let before = first.ask(get("/v1/info")).await.json()["nuts"]["26"].take();
    first.signal(Signal::KILL);
    first.exit().await;
    std::fs::remove_file(first.folder.0.path().join("keys/keys.json")).unwrap();
    let second = start_successor(&first, &mint.origin(), "127.0.0.1:0", "").await;
    let (_, info) = ask(&second, &inner("GET", "/v1/info", "")).await;
    let info: serde_json::Value = serde_json::from_slice(info.content()).unwrap();
    let entry = &info["nuts"]["26"];
    assert_eq!(entry["identity"], before["identity"]);
    assert_ne!(entry["keys"], before["keys"]);

    let bytes = |value: &serde_json::Value| hex::decode(value.as_str().unwrap()).unwrap();
    let hashes: Vec<_> = entry["keys"].as_array().unwrap().iter().map(bytes).collect();
    let published = digest::digest(&digest::SHA256, &keys(&second).await[2..]);
    assert!(hashes.contains(&published.as_ref().to_vec()));
    let expires = entry["expires"].as_u64().unwrap().to_be_bytes();
    let message = [&b"oblivious-relay signed keys 1\0"[..], &expires, &hashes.concat()].concat();
    let key = signature::UnparsedPublicKey::new(&signature::ED25519, bytes(&entry["identity"]));
    key.verify(&message, &bytes(&entry["signature"])).unwrap();
}

#[tokio::test]
async fn the_statement_is_the_infos_entry_with_the_published_keys() {
    let mint = mock_mint().await;
    for style in ["rfc", "cdk"] {
        let flags = format!("--key-style {style}");
        let gateway = start_gateway(Folder::new(), &mint.origin(), &flags).await;
        // The two differ if an hour begins between them.
        until(async || {
            let mut expected = gateway.ask(get("/v1/info")).await.json()["nuts"]["26"].take();
            expected.as_object_mut().unwrap().remove("supported");
            expected["key_configs"] = hex::encode(keys(&gateway).await).into();
            gateway.ask(get(&format!("{WELL_KNOWN}?signed_keys"))).await.json() == expected
        })
        .await;
    }
}

#[tokio::test]
async fn a_request_reaches_its_own_mint_or_none() {
    let mint = mock_mint().await;
    let mut first = start_gateway(Folder::new(), &mint.origin(), "").await;
    let offers_ohttp = async |path| !first.ask(get(path)).await.json()["nuts"]["26"].is_null();
    assert!(!offers_ohttp("/B%C4%B0tcoin/v1/info").await);
    assert!(offers_ohttp("/v1/info").await && offers_ohttp("/Bitcoin/v1/info").await);
    assert!(!offers_ohttp("/Test/v1/info").await);
    first.signal(Signal::KILL);
    first.exit().await;

    let second = start_successor(&first, &mint.origin(), "127.0.0.1:0", "").await;
    for (path, status) in [("/Test/v1/swap", 404), ("/Bitcoin/v1/swap", 200), ("/v1/swap", 200)] {
        assert_eq!(ask(&second, &inner("POST", path, "")).await.0, status, "{path}");
    }
    assert_eq!(mint.count("POST /v1/swap"), 2);
}

#[tokio::test]
async fn the_mints_path_is_the_written_one_and_otherwise_the_stored_one() {
    let mint = mock_mint().await;
    for (flags, own) in [
        ("", "/Stored"),
        ("--mint-url https://mint.example/Written/", "/Written"),
        ("--mint-url https://mint.example", ""),
    ] {
        let folder = Folder::new();
        std::fs::create_dir(folder.0.path().join("keys")).unwrap();
        folder.write("keys/path", "/Stored\n");
        let gateway = start_gateway(folder, &mint.origin(), flags).await;
        gateway.ask(get("/Asked/v1/info")).await;
        for path in ["/Stored", "/Written", "/Asked"] {
            let swap = inner("POST", &format!("{path}/v1/swap"), "");
            let (status, answer) = ask(&gateway, &swap).await;
            assert_eq!(status == 200, path == own, "{path} with {flags}");
            assert_eq!(contains(answer.content(), "--mint-url"), path != own);
        }
    }
}

#[tokio::test]
async fn a_newer_part_of_the_api_is_let_through_by_the_flag_that_its_refusal_names() {
    let mint = mock_mint().await;
    let flags = "--allow-path /v1/filters --allow-path /v1/pol/";
    let gateway = start_gateway(Folder::new(), &mint.origin(), flags).await;
    for path in ["/v1/filters", "/v1/filters/7?a=b", "/v1/pol/x"] {
        assert_eq!(ask(&gateway, &inner("GET", path, "")).await.0, 200);
        assert_eq!(mint.count(&format!("GET {path}")), 1);
    }
    let (status, refusal) = ask(&gateway, &inner("GET", "/v1/conditions", "")).await;
    assert!(status == 404 && contains(refusal.content(), "--allow-path"));

    for prefix in ["/", "/v1", "filters", "/admin", "/Bitcoin/v1/filters", "/v1/*"] {
        let command = format!("gateway --target {} --state-dir keys", mint.origin());
        let refused = gateway.folder.run(&format!("{command} --allow-path {prefix}")).await;
        refused.expect(2, &["--allow-path", "like /v1/filters"]);
    }
}

#[tokio::test]
async fn inner_messages_are_read_as_the_rfcs_say() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let mut expecting = inner("POST", "/v1/swap", "{}");
    expecting.put_header("expect", "100-continue");
    assert_eq!(ask(&gateway, &expecting).await.0, 417);
    assert_eq!(mint.count("swap"), 0);

    let whole = b"\x02\x03GET\x05https\0\x08/v1/keys\x01a\x01b\0\0\0";
    for (omitted, status) in [(0, 200), (1, 200), (2, 200), (3, 400)] {
        let client = ohttp::ClientRequest::from_encoded_config_list(&keys(&gateway).await).unwrap();
        let (sealed, opener) = client.encapsulate(&whole[..whole.len() - omitted]).unwrap();
        let reply = gateway.ask(post(WELL_KNOWN, sealed)).await;
        assert_eq!(unseal(opener, &reply).0, status, "without {omitted} bytes");
    }
}

#[tokio::test]
async fn the_operator_sees_totals_and_is_warned_of_the_mints_own_limit() {
    let mint = Gateway::with_overrides(Wire::Http1, |head, _| match head.uri.path() {
        "/v1/info" => Some(respond(200, whole(INFO))),
        "/v1/swap" => Some(respond(429, whole("slow down"))),
        _ => None,
    })
    .await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--admin 127.0.0.1:0").await;
    assert_eq!(ask(&gateway, &inner("GET", "/v1/keys/secret", "")).await.0, 200);
    assert_eq!(ask(&gateway, &inner("POST", "/v1/swap", "secret")).await.0, 429);
    assert_eq!(gateway.ask(post(WELL_KNOWN, "secret")).await.status, 400);
    gateway.logs("MINT_RATE_LIMIT=false").await;

    assert_eq!(gateway.admin("/healthz").await.status, 200);
    assert_eq!(gateway.admin("/readyz").await.status, 200);
    for series in [
        r#"gateway_opened_total{result="answered"}"#,
        r#"gateway_opened_total{result="mint_rate_limited"}"#,
        r#"gateway_refused_total{cause="not_opened"}"#,
        "gateway_mint_up",
    ] {
        assert_eq!(gateway.metric(series).await, Some(1.0), "{series}");
    }
    let page = gateway.admin("/metrics").await.text();
    assert!(!page.contains("secret") && !page.contains("swap"), "{page}");
}

#[tokio::test]
async fn it_leaves_an_idle_connection_before_a_busy_mint_could_close_it_late() {
    let mint = RawServer::new().await;
    let target = format!("http://{}", mint.address);
    let answer_once = async {
        let mut connection = mint.accept().await;
        read_head(&mut connection).await;
        let answer = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{INFO}", INFO.len());
        connection.write_all(answer.as_bytes()).await.unwrap();
        connection
    };
    let (_gateway, mut connection) =
        tokio::join!(start_gateway(Folder::new(), &target, ""), answer_once);
    assert_eq!(read_until_closed(&mut connection).await, "");
}
