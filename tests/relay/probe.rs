//! `demo` and `probe`.

use std::process::Stdio;

use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader, copy_bidirectional},
    net::TcpStream,
};

use crate::support::{ends::*, wrap::Scene, *};

const TARGET: &str = "--target https://mint.example/v1/info";

/// A running demo, and the arguments of the command that it suggests.
async fn demo(folder: &Folder) -> (tokio::process::Child, String) {
    let mut child = folder
        .command(BINARY)
        .args(["demo", "--listen", "127.0.0.1:0"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    loop {
        if let Some((_, arguments)) =
            soon(lines.next_line()).await.unwrap().unwrap().split_once(" probe ")
        {
            return (child, format!("probe {arguments}"));
        }
    }
}

#[tokio::test]
async fn the_demo_shows_what_each_party_saw() {
    let finished = Folder::new().run("demo --once").await;
    let (sent, received) =
        finished.expect(0, &["Toy mint"]).text.split_once("3. The gateway").unwrap();
    for telltale in ["cookie", "AliceWallet", "x-forwarded-for"] {
        assert!(sent.contains(telltale) && !received.contains(telltale));
    }
}

#[tokio::test]
async fn probe_decrypts_an_answer_and_blames_the_target_for_its_errors() {
    let folder = Folder::new();
    folder.run(&format!("probe relay.example {TARGET}")).await.expect(2, &["RELAY_URL: "]);
    let (_demo, suggested) = demo(&folder).await;
    folder.run(&suggested).await.expect(0, &["keys:", "relay:", "decrypt:", "Toy mint"]);
    let json: Value =
        serde_json::from_str(&folder.run(&format!("{suggested} --json")).await.text).unwrap();
    assert_eq!((&json["ok"], &json["answer"]["status"]), (&true.into(), &200.into()));
    folder
        .run(&suggested.replace("v1/info", "absent"))
        .await
        .expect(1, &["target: ", "answered 404", "the relay and gateway work"]);
}

#[tokio::test]
async fn probe_names_the_broken_hop() {
    let (_held, dead) = closed_port();
    // It serves one bare key configuration, and then answers by its path.
    let gateway = Gateway::with_overrides(Wire::Http1, |head, _| {
        (head.uri.path() == "/stale").then(|| respond(422, whole("unknown key")))
    })
    .await;
    let origin = gateway.origin();
    let relay = Relay::start(&format!(
        "routes: [{{{}}}, {{path: /down, gateway: 'http://127.0.0.1:{dead}/x'}}, {{path: /stale, gateway: '{origin}/stale'}}]",
        gateway.route()
    ))
    .await;
    let (secure, keys) = (
        format!("https://{}", relay.listeners[1]),
        format!("--ca-file ca.pem --keys {origin}/keys"),
    );
    let cases = [
        (format!("http://127.0.0.1:{dead}/"), "keys", "connection_refused"),
        (format!("{secure}/"), "keys", "--ca-file"),
        (format!("{secure}/absent {keys}"), "relay", "the relay's routes"),
        (format!("{secure}/down {keys}"), "relay", "from relay to gateway"),
        (format!("{secure}/stale --ca-file ca.pem"), "gateway", "current ones"),
        (format!("{secure}/ --ca-file ca.pem"), "decrypt", "cannot be decrypted"),
    ];
    for (arguments, step, phrase) in cases {
        let finished =
            relay.folder.run(&format!("probe {arguments} --target {origin}/v1/info --json")).await;
        let json: Value = serde_json::from_str(&finished.expect(1, &[phrase]).text).unwrap();
        let last = json["steps"].as_array().unwrap().last().unwrap();
        assert!(last["name"] == step && last["ok"] == false && last["fix"].is_string(), "{json}");
    }
}

#[tokio::test]
async fn with_keys_named_a_relay_need_not_answer_a_get() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Gateway::start(Wire::Http1, async |request| {
        (request.method() == "POST").then(|| respond(422, whole("unknown key")))
    })
    .await;
    let probe = format!("probe {} {TARGET} --keys {}/keys", relay.origin(), gateway.origin());
    Folder::new().run(&probe).await.expect(1, &["passed an answer back"]);
}

#[tokio::test]
async fn a_relay_under_a_prefix_is_not_probed_at_another_mints_gateway() {
    let (mint, other) = ("https://127.0.0.1:1", "https://127.0.0.1:2");
    let relay = Gateway::with_overrides(Wire::Http1, move |head, _| {
        let with_another_id = format!("x{}", &KEYS[1..]);
        head.uri.path().contains(other).then(|| respond(200, whole(with_another_id)))
    })
    .await;
    let probe = format!("probe {}/prefix/{other}/ --target {mint}/v1/keys", relay.origin());
    Folder::new().run(&probe).await.expect(1, &["another mint"]);
}

#[tokio::test]
async fn a_cipher_that_probe_lacks_is_named_and_not_called_broken() {
    let ml_kem = [&[1, 0, 0x41][..], &[7; 1184], &[0, 4, 0, 1, 0, 1]].concat();
    let gateway = Gateway::with_overrides(Wire::Http1, move |_, _| {
        Some(respond(200, whole(ml_kem.clone())).with("content-type", "application/ohttp-keys"))
    })
    .await;
    let relay = Relay::before(&gateway, "").await;
    let finished =
        relay.folder.run(&format!("probe http://{}/ {TARGET}", relay.listeners[0])).await;
    assert!(!finished.expect(1, &["could not test", "ML-KEM-768"]).text.contains("FAIL"));
}

#[tokio::test]
async fn probe_reaches_the_mint_that_it_names_or_fails() {
    let a = Scene::new().await;
    let b = Scene::around(mock_mint().await, "/Bitcoin", "").await;
    let (mint_a, mint_b, unserved) = (a.url(""), b.url("/Bitcoin"), "https://127.0.0.1:1".into());
    let (_held, closed) = closed_port();
    let down = format!("https://127.0.0.1:{closed}");
    for path_of_a in ["/mint-a", "/"] {
        let relay = Relay::start(&format!(
            "key_tunnels: true
             routes: [{{path: {path_of_a}, mint: '{mint_a}', tls: {{ca_file: ca.pem}}}}, \
             {{path: /mint-b, mint: '{mint_b}', tls: {{ca_file: ca.pem}}}}, \
             {{path: /down, mint: '{down}'}}]"
        ))
        .await;
        let without_route = if path_of_a == "/" { "another mint" } else { "add a route" };
        for (path, mint, status, phrase) in [
            ("", &mint_a, 0, "has signed"),
            ("", &mint_b, 0, "has signed"),
            ("/mint-b", &mint_b, 0, "has signed"),
            ("/mint-b", &mint_a, 1, "another mint"),
            ("", &unserved, 1, without_route),
            ("", &down, 1, &format!("/{down}/, the relay answered 502")),
            (&format!("/mint-b/{}/", b.url("")), &mint_a, 1, "another mint"),
            (&format!("/{mint_a}/"), &mint_a, 0, "has signed"),
            (&format!("/{mint_a}/"), &mint_b, 1, "another mint"),
            (&format!(" --keys {mint_a}{WELL_KNOWN}"), &mint_a, 0, "has signed"),
            (&format!("/mint-b --keys {}", b.url(WELL_KNOWN)), &mint_a, 1, "another mint"),
        ] {
            let url = format!("https://{}{path}", relay.listeners[1]);
            let probe = format!("probe {url} --target {mint}/v1/keys --ca-file ca.pem");
            relay.folder.run(&probe).await.expect(status, &[phrase]);
        }
    }
}

#[tokio::test]
async fn a_mint_at_its_rate_limit_is_not_probed_at_its_neighbours_route() {
    let (a, b) = (Scene::new().await, Scene::new().await);
    let (mint_a, mint_b) = (a.url(""), b.url(""));
    let relay = Relay::start(&format!(
        "routes: [{{path: /, mint: '{mint_a}', tls: {{ca_file: ca.pem}}}}, \
         {{path: /b, mint: '{mint_b}', tls: {{ca_file: ca.pem}}, \
         rate_limit: {{per_client: {{rate: 1/h, burst: 1}}}}}}]"
    ))
    .await;
    let url = &relay.listeners[1];
    let probe = format!("probe https://{url} --target {mint_b}/v1/keys --ca-file ca.pem");
    let finished = relay.folder.run(&probe).await;
    assert!(!finished.expect(1, &["answered 429"]).text.contains("decrypt"));
}

#[tokio::test]
async fn a_mint_that_has_not_opted_in_is_not_probed_at_its_neighbours_route() {
    let scene = Scene::new().await;
    let stranger = Gateway::start(Wire::Http1Tls, async |_| Some(respond(404, whole("")))).await;
    let relay = Relay::start(&format!(
        "discovery: {{purposes: [cashu], allow_networks: [127.0.0.1], ca_file: ca.pem}}
         routes: [{{path: /, mint: '{}', tls: {{ca_file: ca.pem}}}}]",
        scene.url("")
    ))
    .await;
    let (url, target) = (&relay.listeners[1], stranger.origin());
    let probe = format!("probe https://{url} --target {target}/v1/keys --ca-file ca.pem");
    let finished = relay.folder.run(&probe).await;
    assert!(!finished.expect(1, &["has not opted in"]).text.contains("decrypt"));
}

#[tokio::test]
async fn an_onion_relay_is_probed_through_a_proxy() {
    let scene = Scene::new().await;
    let socks = RawServer::new().await;
    let probe = format!(
        "probe http://relay.onion --proxy socks5h://{} --target {} --ca-file ca.pem",
        socks.address,
        scene.url("/v1/keys")
    );
    let relay = scene.relay.address(Wire::Http1);
    let as_tor = async {
        loop {
            let mut client = socks.accept().await;
            client.read_exact(&mut [0; 3]).await.unwrap();
            client.write_all(&[5, 0]).await.unwrap();
            let mut request = [0; 18];
            client.read_exact(&mut request).await.unwrap();
            assert_eq!(&request[4..], b"\x0brelay.onion\0\x50");
            client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await.unwrap();
            let mut service = TcpStream::connect(relay).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut service).await });
        }
    };
    let finished = tokio::select! {
        finished = scene.home.run(&probe) => finished,
        never = as_tor => never,
    };
    finished.expect(0, &["has signed"]);
}
