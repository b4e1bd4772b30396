//! Which key `wrap` uses: one that the relay cannot forge, and the mint cannot choose for a run.

use std::{collections::HashSet, io::Cursor, sync::Arc};

use bhttp::{Message, Mode};
use ohttp::{
    KeyConfig, SymmetricSuite,
    hpke::{Aead, Kdf, Kem},
};
use parking_lot::Mutex;

use crate::support::{ends::*, wrap::*, *};

const STATEMENT: &str = "/.well-known/ohttp-gateway?signed_keys";

/// How often the mint's front was asked for the info other than by the relay, which asks once.
fn tunnelled(scene: &Scene) -> usize {
    scene.front.server.count("GET /v1/info") - 1
}

/// A server that opens requests with keys of its own, as a gateway or a forging relay.
struct Opener {
    server: Gateway,
    /// The key id and the path of each request that it opened.
    opened: Arc<Mutex<Vec<(u8, String)>>>,
}

impl Opener {
    /// It has three keys, listed in another order each time. `sealed` answers what it opens, and
    /// `info` gives its plain info, by how often that has been asked for.
    async fn start(
        info: impl Fn(usize) -> String + Send + Sync + 'static,
        sealed: impl Fn() -> Message + Send + Sync + 'static,
    ) -> Self {
        let suite = SymmetricSuite::new(Kdf::HkdfSha256, Aead::Aes128Gcm);
        let config = |id| KeyConfig::new(id, Kem::X25519Sha256, vec![suite]).unwrap();
        let keys = Mutex::new([1, 2, 3].map(|id| ohttp::Server::new(config(id)).unwrap()));
        let opened = Arc::new(Mutex::new(Vec::new()));
        let record = opened.clone();
        let infos = Mutex::new(0..);
        let server = Gateway::with_overrides(Wire::Http1Tls, move |head, body| {
            let mut keys = keys.lock();
            if head.uri.path() == "/v1/info" {
                return Some(respond(200, whole(info(infos.lock().next().unwrap()))));
            }
            if head.uri.query() == Some("allowed_purposes") {
                return None;
            }
            if head.method == "GET" {
                keys.rotate_left(1);
                let configs: Vec<_> = keys.iter().map(ohttp::Server::config).collect();
                return Some(respond(200, whole(KeyConfig::encode_list(&configs).unwrap())));
            }
            let (plain, sealer) = keys.iter().find_map(|key| key.decapsulate(body).ok()).unwrap();
            let request = Message::read_bhttp(&mut Cursor::new(plain)).unwrap();
            let path = String::from_utf8(request.control().path().unwrap().into()).unwrap();
            record.lock().push((body[0], path));
            let mut answer = Vec::new();
            sealed().write_bhttp(Mode::KnownLength, &mut answer).unwrap();
            Some(respond(200, whole(sealer.encapsulate(&answer).unwrap())))
        });
        Self { server: server.await, opened }
    }

    async fn relay(&self) -> (Relay, String) {
        let route = format!("{{mint: '{}', tls: {{ca_file: ca.pem}}}}", self.server.origin());
        let relay = Relay::start(&format!("key_tunnels: true\nroutes: [{route}]")).await;
        let flags = format!("--relay http://{}", relay.listeners[0]);
        (relay, flags)
    }

    fn paths(&self) -> HashSet<String> {
        self.opened.lock().iter().map(|(_, path)| path.clone()).collect()
    }
}

fn answer(status: u16, body: impl AsRef<[u8]>) -> Message {
    let mut message = Message::response(status.try_into().unwrap());
    message.write_content(body);
    message
}

fn draft_info(gateway_url: Option<String>) -> String {
    serde_json::json!({ "nuts": { "26": { "supported": true, "gateway_url": gateway_url } } })
        .to_string()
}

#[tokio::test]
async fn a_later_run_opens_no_tunnel_even_after_the_keys_were_replaced() {
    let mut scene = Scene::new().await;
    scene.first_run().await;
    let running = scene.wrap().await;
    assert_status(&running.ask("GET", &scene.url("/v1/keys"), "").await, 200);

    scene.gateway.signal(Signal::TERM);
    scene.gateway.exit().await;
    std::fs::remove_file(scene.gateway.folder.0.path().join("keys/keys.json")).unwrap();
    let mint = scene.mint.origin();
    let with_new_keys = start_successor(&scene.gateway, &mint, "127.0.0.1:0", "").await;
    scene.front.lead_to(&with_new_keys);

    let melt = scene.url("/v1/melt/bolt11");
    assert!(running.ask("POST", &melt, "").await.contains("may have run"));
    assert_eq!(scene.mint.count("melt"), 0);
    assert_status(&running.ask("POST", &melt, "").await, 200);
    scene.first_run().await;
    assert_eq!(tunnelled(&scene), 1);
}

#[tokio::test]
async fn a_new_identity_is_verified_through_a_tunnel_and_told_of_once() {
    let scene = Scene::new().await;
    scene.first_run().await;
    let other = start_gateway(Folder::new(), &scene.mint.origin(), "").await;
    scene.front.lead_to(&other);
    let wrapped = scene.wrap().await;
    assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 200);
    assert!(wrapped.finish().await.contains("identity has changed"));
    scene.first_run().await;
    assert_eq!(tunnelled(&scene), 2);
}

#[tokio::test]
async fn an_identity_that_is_gone_is_told_of_once() {
    let mint = Opener::start(|_| draft_info(None), || answer(200, INFO)).await;
    let (_relay, flags) = mint.relay().await;
    let home = Folder::new();
    let origin = mint.server.origin();
    let stored = serde_json::json!({ "format": 1, "identities": { &origin: "ab".repeat(32) } });
    std::fs::create_dir(home.0.path().join("oblivious-relay")).unwrap();
    home.write("oblivious-relay/identities.json", stored.to_string());
    for is_first in [true, false] {
        let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
        assert_status(&wrapped.ask("GET", &format!("{origin}/v1/keys"), "").await, 200);
        assert_eq!(wrapped.finish().await.contains("no identity any more"), is_first);
    }
}

#[tokio::test]
async fn a_relay_that_forges_keys_gets_no_request_but_the_info() {
    let scene = Scene::new().await;
    scene.first_run().await;
    let real_info = scene.gateway.ask(get("/v1/info")).await.text();
    for info in [real_info, draft_info(None), INFO.to_owned()] {
        let forger = Opener::start(|_| String::new(), move || answer(200, &info)).await;
        let wrapped = scene.wrap_through(&forger.server.origin()).await;
        assert_status(&wrapped.ask("GET", &scene.url("/v1/keys"), "").await, 502);
        assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 502);
        assert_eq!(forger.paths(), HashSet::from(["/v1/info".to_owned()]));
    }

    // This one puts a key of its own into the real statement.
    let other = start_gateway(Folder::new(), &scene.mint.origin(), "").await;
    let own_keys = hex::encode(keys(&other).await);
    let forger = Front::before(&other).await;
    let mut statement = scene.gateway.ask(get(STATEMENT)).await.json();
    statement["key_configs"] = own_keys.into();
    forger.tamper(move |head, reply| {
        if head.method == "GET" {
            reply.status = 200;
            reply.body = statement.to_string().into();
        }
    });
    let wrapped = scene.wrap_through(&forger.server.origin()).await;
    assert_status(&wrapped.ask("GET", &scene.url("/v1/keys"), "").await, 502);
    assert_eq!(forger.server.count("POST"), 1, "only the info is asked for");
    scene.first_run().await;
    assert_eq!(tunnelled(&scene), 1);
}

#[tokio::test]
async fn what_a_mint_shows_one_user_must_be_what_the_relay_shows_all() {
    let scene = Scene::new().await;
    // The relay gets its copy first.
    scene.first_run().await;
    let other = start_gateway(Folder::new(), &scene.mint.origin(), "").await;
    let others_info = other.ask(get("/v1/info")).await.body;
    let others_statement = other.ask(get(STATEMENT)).await.body;
    let no_statement = keys(&scene.gateway).await;
    for (path, shown) in
        [("/v1/info", others_info), (STATEMENT, others_statement), (STATEMENT, no_statement)]
    {
        scene.front.tamper(move |head, reply| {
            if head.uri == path {
                reply.body = shown.clone();
            }
        });
        let home = Folder::new();
        let command = wrap_command(&home, &format!("--relay {}", scene.relay_url()));
        let wrapped = Wrapped::start(command, "read line").await;
        assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 502);
        assert!(wrapped.finish().await.contains("singling you out"));
        assert!(!home.0.path().join("oblivious-relay/identities.json").exists());
    }
    assert_eq!(scene.mint.count("swap"), 0);
}

#[tokio::test]
async fn an_identity_of_which_the_relay_has_no_copy_is_told_of_once() {
    let scene = Scene::new().await;
    scene.front.send_info_to_gateway();
    scene.front.tamper(|head, reply| {
        if head.uri == STATEMENT {
            reply.status = 404;
        }
    });
    let wrapped = scene.wrap().await;
    assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 200);
    assert!(wrapped.finish().await.contains("one of your own"));
    scene.first_run().await;
    assert_eq!(tunnelled(&scene), 1);
}

#[tokio::test]
async fn a_later_run_asks_for_the_info_only_to_test_the_clock_before_a_first_post() {
    let scene = Scene::new().await;
    scene.first_run().await;
    scene.relay.logs(r#""status":101"#).await;
    for (methods, expected) in [(&["GET", "POST", "POST"][..], 4), (&["POST", "POST"], 4)] {
        let relay = Front::before(&scene.relay).await;
        let wrapped = scene.wrap_through(&relay.server.origin()).await;
        for method in methods {
            assert_status(&wrapped.ask(method, &scene.url("/v1/keys"), "").await, 200);
        }
        assert_eq!(relay.server.requests().len(), expected, "{methods:?}");
    }
    assert_eq!(scene.relay.log().matches(r#""status":101"#).count(), 1, "one tunnel in all");
}

#[tokio::test]
async fn a_mint_at_the_root_is_not_taken_to_its_neighbours_gateway() {
    for neighbour in ["with --mint-url", "with a path in --target", "with no statement"] {
        let scene = Scene::around(mock_mint().await, "/Bitcoin", "key_tunnels: true").await;
        let target = format!("{}/Bitcoin", scene.mint.origin());
        let by_target = start_gateway(Folder::new(), &target, "").await;
        if neighbour == "with a path in --target" {
            scene.front.lead_to(&by_target);
        }
        scene.front.tamper(move |head, reply| {
            if neighbour == "with no statement" && head.uri == STATEMENT {
                reply.status = 404;
            }
        });
        let wrapped = scene.wrap().await;
        assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 502);
        assert!(wrapped.finish().await.contains("another"), "{neighbour}");
        assert_eq!(scene.mint.count("swap"), 0);
    }
}

#[tokio::test]
async fn with_no_identity_a_key_that_the_gateway_does_not_show_us_is_not_used() {
    // The gateway adds no entry to a signed info, and so shows no identity there.
    let scene = Scene::around(signing_mint().await, "", "key_tunnels: true").await;
    // The relay gets its copy of the keys first.
    scene.relay.ask(get("/")).await;
    scene.front.tamper(|head, reply| match head.uri.to_string().as_str() {
        "/v1/info" => reply.body = draft_info(None).into(),
        WELL_KNOWN | STATEMENT if head.method == "GET" => reply.body = KEYS.into(),
        _ => {}
    });
    let wrapped = scene.wrap().await;
    assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 502);
    assert!(wrapped.finish().await.contains("keys differ"));
    assert_eq!(scene.mint.count("swap"), 0);
}

#[tokio::test]
async fn a_mint_cannot_give_runs_different_keys_or_gateways() {
    let elsewhere = Gateway::echo(Wire::Http1Tls).await;
    let other_url = elsewhere.origin();
    // The relay and three runs get the mint's own gateway, and the fourth is sent elsewhere.
    let info = move |asked| draft_info((asked == 4).then(|| other_url.clone()));
    let mint = Opener::start(info, || answer(200, INFO)).await;
    let (_relay, flags) = mint.relay().await;
    let home = Folder::new();
    for status in [200, 200, 200, 502] {
        let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
        let swap = format!("{}/v1/swap", mint.server.origin());
        assert_status(&wrapped.ask("POST", &swap, "").await, status);
    }
    let key_ids: HashSet<u8> = mint.opened.lock().iter().map(|(id, _)| *id).collect();
    assert_eq!(key_ids.len(), 1);
    assert_eq!(mint.server.count("POST"), mint.opened.lock().len(), "it sent no junk");
    assert_eq!(elsewhere.count("POST"), 0);
}

#[tokio::test]
async fn with_no_identity_a_post_is_not_sent_again() {
    let mint = Opener::start(|_| draft_info(None), || answer(200, INFO)).await;
    let (relay, flags) = mint.relay().await;
    let front = Front::before(&relay).await;
    let home = Folder::new();
    let flags = format!("{flags} --relay {}", front.server.origin());
    let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
    let origin = mint.server.origin();
    assert_status(&wrapped.ask("GET", &format!("{origin}/v1/keys"), "").await, 200);
    relay.reload(&format!("routes: [{{mint: '{origin}', tls: {{ca_file: ca.pem}}, limits: {{max_response_body: 1}}}}]")).await;
    assert!(wrapped.ask("POST", &format!("{origin}/v1/swap"), "").await.contains("not repeated"));
    assert_eq!(mint.opened.lock().iter().filter(|(_, path)| path == "/v1/swap").count(), 1);
    assert_eq!(front.server.count("POST"), 0);
}

#[tokio::test]
async fn a_wrong_clock_is_told_of_before_any_post() {
    let problem = r#"{"type":"https://iana.org/assignments/http-problem-types#date"}"#;
    let mint = Opener::start(|_| draft_info(None), move || dated(answer(400, problem), -630)).await;
    let (_relay, flags) = mint.relay().await;
    let home = Folder::new();
    let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
    let melt = format!("{}/v1/melt/bolt11", mint.server.origin());
    assert_status(&wrapped.ask("POST", &melt, "").await, 502);
    assert!(wrapped.finish().await.contains("clock is 10 minutes ahead"));
    assert_eq!(mint.paths(), HashSet::from(["/v1/info".to_owned()]));
}

#[tokio::test]
async fn a_payment_that_is_refused_for_its_date_may_still_run() {
    let problem = r#"{"type":"https://iana.org/assignments/http-problem-types#date"}"#;
    let asked = Mutex::new(0..);
    let sealed = move || match asked.lock().next() {
        Some(0) => answer(200, INFO),
        _ => dated(answer(400, problem), 630),
    };
    let mint = Opener::start(|_| draft_info(None), sealed).await;
    let (_relay, flags) = mint.relay().await;
    let home = Folder::new();
    let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
    let melt = format!("{}/v1/melt/bolt11", mint.server.origin());
    assert_status(&wrapped.ask("POST", &melt, "").await, 502);
    let told = wrapped.finish().await;
    assert!(told.contains("10 minutes behind") && told.contains("may have run"), "{told}");
    assert!(!told.contains("will not run"), "{told}");
}

#[tokio::test]
async fn an_info_that_wrap_cannot_read_does_not_reach_the_wallet() {
    let with_nan = br#"{"fee":NaN,"nuts":{"17":{}}}"#;
    for (body, coding) in [(&with_nan[..], "identity"), (b"\x1f\x8b\x08\0", "gzip")] {
        let asked = Mutex::new(0..);
        let sealed = move || {
            if asked.lock().next() == Some(0) {
                return answer(200, INFO);
            }
            let mut odd = answer(200, body);
            odd.put_header("content-encoding", coding);
            odd
        };
        let mint = Opener::start(|_| draft_info(None), sealed).await;
        let (_relay, flags) = mint.relay().await;
        let home = Folder::new();
        let wrapped = Wrapped::start(wrap_command(&home, &flags), "read line").await;
        let info = format!("{}/v1/info", mint.server.origin());
        assert_status(&wrapped.ask("GET", &info, "").await, 502);
        assert!(wrapped.finish().await.contains("not valid JSON"));
    }
}
