//! `auth.google`, against stand-ins that check what Google's services check.

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures_util::future::join_all;
use parking_lot::Mutex;
use rcgen::KeyPair;
use serde_json::{Value, json};

use crate::support::*;

const SCOPE: &str = "https://www.googleapis.com/auth/3p-relay-safe-browsing";
static KEY: LazyLock<KeyPair> =
    LazyLock::new(|| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());

/// The tokens that were issued, with their expiry.
#[derive(Default)]
struct Ledger {
    expiries: Mutex<Vec<Instant>>,
    is_down: AtomicBool,
}

struct Scene {
    ledger: Arc<Ledger>,
    tokens: Gateway,
    gateway: Gateway,
    relay: Relay,
}

fn is_valid_grant(body: &[u8]) -> Option<bool> {
    let form: HashMap<_, _> = url::form_urlencoded::parse(body).collect();
    let (signed, signature) = form.get("assertion")?.rsplit_once('.')?;
    let verifier = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, KEY.public_key_raw());
    verifier.verify(signed.as_bytes(), &BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
    let part = |index| {
        serde_json::from_slice::<Value>(
            &BASE64_URL_SAFE_NO_PAD.decode(signed.split('.').nth(index)?).ok()?,
        )
        .ok()
    };
    let (header, claims, now) =
        (part(0)?, part(1)?, SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs());
    let (issued, expires) = (claims["iat"].as_u64()?, claims["exp"].as_u64()?);
    Some(
        form.get("grant_type")? == "urn:ietf:params:oauth:grant-type:jwt-bearer"
            && (header["alg"] == "RS256" && header["kid"] == "key-1")
            && (claims["iss"] == "relay@project.example" && claims["scope"] == SCOPE)
            && claims["aud"] == "https://oauth2.googleapis.com/token"
            && (issued.abs_diff(now) < 60 && expires > now && expires - issued <= 3600),
    )
}

impl Ledger {
    fn issue(&self, is_entitled: bool, seconds: u64) -> Response {
        if !is_entitled || self.is_down.load(SeqCst) {
            return respond(
                400,
                whole(r#"{"error":"invalid_grant","error_description":"Check your clock."}"#),
            );
        }
        let mut expiries = self.expiries.lock();
        expiries.push(Instant::now() + Duration::from_secs(seconds));
        let expires_in = if expiries.len().is_multiple_of(2) {
            json!(seconds.to_string())
        } else {
            json!(seconds)
        };
        respond(200, whole(json!({ "access_token": format!("secret-{}", expiries.len() - 1), "expires_in": expires_in }).to_string()))
    }

    fn honours(&self, headers: &http::HeaderMap) -> Option<bool> {
        let number: usize = headers
            .get("authorization")?
            .to_str()
            .ok()?
            .strip_prefix("Bearer secret-")?
            .parse()
            .ok()?;
        Some(*self.expiries.lock().get(number)? > Instant::now())
    }
}

impl Scene {
    async fn new(uses_metadata: bool, token_seconds: u64) -> Self {
        let ledger = Arc::new(Ledger::default());
        let (issuer, checker) = (ledger.clone(), ledger.clone());
        let tokens = Gateway::with_overrides(
            if uses_metadata { Wire::Http1 } else { Wire::Http2Tls },
            move |head, body| {
                let is_entitled = match head.uri.path() {
                    "/token" => {
                        head.headers["content-type"] == "application/x-www-form-urlencoded"
                            && is_valid_grant(body) == Some(true)
                    }
                    "/computeMetadata/v1/instance/service-accounts/default/token" => {
                        let query: Vec<_> =
                            url::form_urlencoded::parse(head.uri.query()?.as_bytes()).collect();
                        head.headers["metadata-flavor"] == "Google"
                            && query == [("scopes".into(), SCOPE.into())]
                    }
                    _ => false,
                };
                Some(issuer.issue(is_entitled, token_seconds))
            },
        );
        let tokens = tokens.await;
        let gateway = Gateway::with_overrides(Wire::Http2Tls, move |head, _| {
            (checker.honours(&head.headers) != Some(true)).then(|| respond(401, whole("expired")))
        });
        let gateway = gateway.await;
        let account = json!({
            "type": "service_account",
            "client_email": "relay@project.example",
            "private_key_id": "key-1",
            "private_key": KEY.serialize_pem(),
            "token_uri": format!("{}/token", tokens.origin()),
        });
        let file = if uses_metadata { "" } else { "credentials_file: key.json, " };
        let config = format!(
            "routes: [{{{}, headers: {{x-id: i}}, auth: {{google: {{{file}scope: '{SCOPE}'}}}}}}]\nrate_limit: off",
            gateway.route()
        );
        let metadata_host = tokens.address.to_string();
        let folder = Folder::new().with("key.json", account.to_string());
        let relay = folder.serve_with(&config, &[("GCE_METADATA_HOST", &metadata_host)]).await;
        Self { ledger, tokens, gateway, relay }
    }

    async fn ten_at_once(&self) -> Vec<u16> {
        join_all((0..10).map(async |_| self.relay.ask(post("/", "x")).await.status)).await
    }
}

#[tokio::test]
async fn one_token_serves_all_clients_and_key_fetches() {
    for uses_metadata in [false, true] {
        let scene = Scene::new(uses_metadata, 3600).await;
        assert_eq!(scene.ten_at_once().await, [200; 10]);
        scene.relay.ask(get("/")).await.is_ok(KEYS);
        assert_eq!((scene.tokens.requests().len(), scene.tokens.last().header("x-id")), (1, ""));
    }
}

#[tokio::test]
async fn tokens_rotate_ahead_of_expiry_with_and_without_load() {
    let scene = Scene::new(false, 6).await;
    until(async || scene.tokens.requests().len() == 2).await;
    until(async || {
        assert_eq!(scene.ten_at_once().await, [200; 10]);
        scene.gateway.last().header("authorization") == "Bearer secret-2"
    })
    .await;
    assert_eq!(scene.tokens.requests().len(), 3);
}

#[tokio::test]
async fn an_outage_uses_up_the_token_and_then_spares_the_gateway() {
    let scene = Scene::new(false, 8).await;
    assert_eq!(scene.ten_at_once().await, [200; 10]);
    scene.ledger.is_down.store(true, SeqCst);
    scene.relay.logs("invalid_grant Check your clock.").await;
    assert_eq!(scene.ten_at_once().await, [200; 10]);
    until(async || {
        let statuses = scene.ten_at_once().await;
        assert!(!statuses.contains(&401), "an expired token was sent");
        statuses == [502; 10]
    })
    .await;
    let delivered = scene.gateway.count("POST");
    scene.relay.ask(post("/", "x")).await.is_problem(502, "no_credentials");
    assert_eq!(scene.gateway.count("POST"), delivered);
    assert!(scene.tokens.requests().len() < 7, "it backs off");

    scene.ledger.is_down.store(false, SeqCst);
    until(async || scene.ten_at_once().await == [200; 10]).await;
    assert!(!scene.relay.log().contains("secret-"));
}

#[tokio::test]
async fn a_401_passes_through_and_brings_one_refresh() {
    let scene = Scene::new(false, 3600).await;
    let revoke_all = || scene.ledger.expiries.lock().fill(Instant::now());
    scene.relay.ask(post("/", "x")).await.is_ok("x");
    revoke_all();
    let reply = scene.relay.ask(post("/", "x")).await;
    assert_eq!(
        (reply.status, reply.text().as_str(), scene.gateway.count("POST")),
        (401, "expired", 2)
    );
    until(async || scene.ten_at_once().await == [200; 10]).await;
    revoke_all();
    for _ in 0..3 {
        assert_eq!(scene.ten_at_once().await, [401; 10]);
    }
    assert_eq!(scene.tokens.requests().len(), 2);
}
