//! The command line: `serve` with flags, and `check --online`.

use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn usage_and_help() {
    let folder = Folder::new();
    folder.run("--version").await.expect(0, &[env!("CARGO_PKG_VERSION")]);
    folder.run("--help").await.expect(0, &["Examples:"]);
    folder.run("completions bash").await.expect(0, &["--gateway"]);
    folder.run("serve").await.expect(2, &["--config"]);
    folder.run("serve --gateway g.example").await.expect(2, &["--gateway: the URL has no scheme"]);
    folder.run("serve --mint https://m.example --domain *.a").await.expect(2, &["--domain: "]);
    folder.run("serve --mint https://m.example --listen 80").await.expect(2, &["--listen: "]);
    folder.run("serve --config absent.yaml").await.expect(2, &["absent.yaml: cannot be read"]);
}

#[tokio::test]
async fn serve_takes_one_route_from_flags_or_the_environment() {
    let (gateway, mint) =
        (Gateway::echo(Wire::Http1).await, crate::mints::mint(Wire::Http1, None).await);
    for (flag, url) in [("--gateway", format!("{}/x", gateway.origin())), ("--mint", mint.origin())]
    {
        let folder = Folder::new();
        let mut command = folder.command(BINARY);
        command
            .args(["serve", flag, &url, "--log-format", "json", "--key-tunnels"])
            .env("OBLIVIOUS_RELAY_LISTEN", "127.0.0.1:0");
        let relay = Relay::spawn(folder, command).await;
        relay.signal(Signal::HUP);
        relay.logs("no config file").await;
        relay.ask(post("/", "x")).await.is_ok("x");
        let connect = format!("CONNECT {0} HTTP/1.1\r\nhost: {0}\r\n\r\n", mint.address);
        let head = read_head(&mut relay.raw(Wire::Http1, connect).await).await;
        assert_eq!(head.starts_with("HTTP/1.1 200"), flag == "--mint", "{head}");
    }
    assert_eq!((gateway.count("POST /x"), mint.count("POST")), (1, 1));
}

#[tokio::test]
async fn check_online_contacts_each_gateway_and_sends_it_no_request() {
    let (mint, (_held, dead)) = (crate::mints::mint(Wire::Http2Tls, None).await, closed_port());
    let plain_mint =
        Gateway::with_overrides(Wire::Http1, |_, _| Some(respond(200, whole(r#"{"nuts":{}}"#))))
            .await;
    let good = format!("{{name: good, mint: '{}', tls: {{ca_file: ca.pem}}}}", mint.origin());
    let folder = Folder::new();
    folder.check(format!("routes: [{good}]")).await.expect(0, &[]);
    assert!(mint.sources().is_empty());
    let online = "check --config check.yaml --online";
    folder
        .run(online)
        .await
        .expect(0, &["good mint: ", "good purpose: ", "good gateway: ", "good keys: "]);

    let bad = format!(
        "{{name: down, path: /d, gateway: 'http://127.0.0.1:{dead}/x'}}, {{name: plain, path: /p, mint: '{}'}}",
        plain_mint.origin()
    );
    folder.write("check.yaml", format!("routes: [{bad}, {good}]"));
    folder.run(online).await.expect(
        1,
        &["connection_refused", "does not advertise Oblivious HTTP", "`gateway:`", "good keys: "],
    );
    let json: Value =
        serde_json::from_str(&folder.run(&format!("{online} --json")).await.text).unwrap();
    assert_eq!((&json["ok"], json["steps"].as_array().unwrap().len()), (&false.into(), 6));
    assert_eq!(mint.count("POST"), 0);
}

async fn check_online(route: &str) -> Finished {
    let folder = Folder::new().with("check.yaml", format!("routes: [{{{route}}}]"));
    folder.run("check --config check.yaml --online").await
}

#[tokio::test]
async fn check_online_names_each_keys_kem() {
    let listed = |kem: u16, length: u16| {
        let key = vec![9; length.into()];
        [&(length + 9).to_be_bytes(), &[1][..], &kem.to_be_bytes(), &key, b"\0\x04\0\x01\0\x01"]
            .concat()
    };
    let keys = [listed(0x41, 1184), listed(0x1234, 77)].concat();
    let gateway =
        Gateway::with_overrides(Wire::Http1, move |_, _| Some(respond(200, whole(keys.clone()))))
            .await;
    check_online(&gateway.route()).await.expect(0, &["ML-KEM-768", "unknown KEM 0x1234"]);
}

#[tokio::test]
async fn check_online_fails_where_clients_would_be_refused_or_redirected() {
    // The path holds the statuses for a GET and for a POST.
    let gateway = Gateway::with_overrides(Wire::Http1, |head, body| {
        assert!(body.is_empty());
        let status = head.uri.path().split('/').nth(if head.method == "GET" { 1 } else { 2 });
        let challenge =
            format!("Bearer error=\"{}\"", head.uri.path().split('/').nth(3).unwrap_or_default());
        let answer = respond(status?.parse().ok()?, whole(""));
        Some(answer.with("location", "/moved?secret").with("www-authenticate", &challenge))
    })
    .await;
    let (own, both) = ("headers: {a: b}", "headers: {a: b}, forward_request_headers: [api-key]");
    for (path, keys, code, phrase) in [
        ("/308/308", "", 1, "/moved"),
        ("/302/400", "", 0, "an empty POST got 400"),
        ("/403/403", own, 1, "does not accept the relay"),
        ("/403/403?key=secret", "", 1, "does not accept the relay"),
        ("/401/401", "", 1, "does not accept the relay"),
        ("/401/401/invalid_token", both, 1, "does not accept the relay"),
        ("/401/401", both, 0, "only `probe` can confirm"),
        ("/403/400", own, 0, "an empty POST got 400"),
        ("/403/403", "", 0, "only `probe` can confirm"),
    ] {
        let finished =
            check_online(&format!("gateway: '{}{path}', {keys}", gateway.origin())).await;
        assert!(!finished.expect(code, &[phrase]).text.contains("secret"));
    }
}

#[tokio::test]
async fn the_binary_carries_its_allocators_settings() {
    let folder = Folder::new();
    let mut command = folder.command(BINARY);
    command.arg("--version").env("_RJEM_MALLOC_CONF", "stats_print:true");
    let settings = ["opt.narenas: 1\n", "opt.dirty_decay_ms: 500 ", "opt.background_thread: true"];
    // Settings that came from Cargo's configuration would be lost by `cargo install --git`.
    Finished::of(command).await.expect(0, &settings).expect(0, &["config.malloc_conf: \"\""]);
}
