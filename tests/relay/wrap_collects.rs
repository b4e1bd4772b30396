//! `wrap` collects a lost answer, through a second relay or its only one, or says what may happen.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;

use crate::support::{ends::*, wrap::*, *};

const FORGED: &str = r#"{"type":"https://iana.org/assignments/http-problem-types#ohttp-key",
                         "detail":"Payment cancelled. It is safe to pay again now"}"#;
const STATUSES: [u16; 11] = [200, 307, 400, 401, 403, 409, 422, 429, 502, 503, 504];

/// A run with these relays, in which a GET has already verified the key and the clock.
async fn ready(scene: &Scene, relays: &[String]) -> Wrapped {
    let wrapped = scene.wrap_through(&relays.join(" --relay ")).await;
    assert_status(&wrapped.ask("GET", &scene.url("/v1/info"), "").await, 200);
    wrapped
}

/// From now on `relay` delivers each POST, and answers the first `times` of them with `status`.
fn forge(relay: &Front, status: u16, mut times: usize) {
    relay.tamper(move |head, reply| {
        if head.method == "POST" && times > 0 {
            times -= 1;
            reply.status = status;
            reply.headers.clear();
            reply.body = FORGED.into();
            if status % 2 == 1 {
                reply.headers.insert("proxy-status", "relay; error=forged".parse().unwrap());
            }
            if status == 429 {
                reply.headers.insert("retry-after", 7.into());
            }
        }
    });
}

/// The time in "may still start until …;".
fn deadline_in(told: &str) -> SystemTime {
    let (_, rest) = told.split_once("may still start until ").unwrap_or_else(|| panic!("{told}"));
    httpdate::parse_http_date(rest.split_once(';').unwrap().0).unwrap()
}

#[tokio::test]
async fn whatever_the_first_relay_answers_the_second_collects_and_then_comes_first() {
    let scene = Scene::new().await;
    scene.first_run().await;
    for (melts, status) in (1..).zip(STATUSES) {
        let first = Front::before(&scene.relay).await;
        let wrapped = ready(&scene, &[first.server.origin(), scene.relay_url()]).await;
        forge(&first, status, usize::MAX);
        let answer = wrapped.ask("POST", &scene.url("/v1/melt/bolt11"), "").await;
        assert!(answer.starts_with("HTTP/1.1 200") && answer.ends_with("body"), "{answer}");
        assert_eq!(scene.mint.count("melt"), melts);

        let seen = first.server.requests().len();
        assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 200);
        assert_eq!(first.server.requests().len(), seen);
        assert!(!wrapped.finish().await.contains("safe"));
    }
}

#[tokio::test]
async fn a_relay_that_is_down_or_lacks_the_mint_is_passed_over_in_a_first_run() {
    let scene = Scene::new().await;
    let for_others = Relay::before(&Gateway::echo(Wire::Http1).await, "key_tunnels: true").await;
    let (_held, port) = closed_port();
    let relays = [
        format!("https://127.0.0.1:{port}"),
        format!("http://{}", for_others.listeners[0]),
        scene.relay_url(),
    ];
    let wrapped = scene.wrap_through(&relays.join(" --relay ")).await;
    assert_status(&wrapped.ask("POST", &scene.url("/v1/swap"), "").await, 200);
    let told = wrapped.finish().await;
    assert!(told.lines().count() == 1 && told.contains(&relays[0]), "{told}");
}

#[tokio::test]
async fn an_only_relay_is_asked_again_with_the_same_bytes_and_a_restore_is_sealed_anew() {
    let scene = Scene::new().await;
    scene.first_run().await;
    let relay = Front::before(&scene.relay).await;
    let wrapped = ready(&scene, &[relay.server.origin()]).await;
    for (path, runs) in [("/v1/swap", 1), ("/v1/restore", 2), ("/v1/checkstate", 2)] {
        forge(&relay, 504, 1);
        assert!(wrapped.ask("POST", &scene.url(path), "").await.ends_with("\r\n\r\nbody"));
        assert_eq!(scene.mint.count(path), runs);
    }
    assert_eq!(wrapped.finish().await, "");
}

#[tokio::test]
async fn a_slow_melt_is_awaited_through_the_first_relay_whatever_the_second_says() {
    let (mint, mut calls) = slow_mint().await;
    let scene = Scene::around(mint, "", "key_tunnels: true").await;
    let (second, mut copies) = Gateway::manual(Wire::Http1).await;
    let wrapped = ready(&scene, &[scene.relay_url(), second.origin()]).await;
    let mut paying = wrapped.send("POST", &scene.url("/v1/melt/bolt11"), "").await;
    let at_the_mint = soon(calls.recv()).await.unwrap();
    copies.next().await.finish("a forged answer").await;
    let _held = copies.next().await;
    at_the_mint.finish("paid").await;
    assert!(read_until_closed(&mut paying).await.ends_with("paid"));
}

#[tokio::test]
async fn if_nothing_can_be_collected_the_user_is_told_until_when_and_no_word_of_the_relays() {
    let scene = Scene::new().await;
    scene.first_run().await;
    join_all(STATUSES.map(async |status| {
        let relay = Front::before(&scene.relay).await;
        let wrapped = ready(&scene, &[relay.server.origin()]).await;
        forge(&relay, status, usize::MAX);
        let melt = format!("/v1/melt/{status}");
        let answer = wrapped.ask("POST", &scene.url(&melt), "").await;
        assert_status(&answer, if status == 429 { 429 } else { 502 });
        assert_eq!(answer.contains("retry-after: 7\r\n"), status == 429);
        assert!(relay.server.count("POST") <= 5);

        let mut seen = scene.mint.requests();
        seen.retain(|request| request.line.contains(&melt));
        assert_eq!(seen.len(), 1);
        let date = httpdate::parse_http_date(seen[0].header("date")).unwrap();
        for told in [answer, wrapped.finish().await] {
            assert!(!told.contains("safe") && !told.contains("forged"), "{told}");
            assert!(told.contains("cashu burn --force"), "{told}");
            let window = deadline_in(&told).duration_since(date).unwrap();
            assert!((Duration::from_secs(240)..Duration::from_secs(330)).contains(&window));
        }
    }))
    .await;
}

#[tokio::test]
async fn a_payment_that_the_wallet_stops_waiting_for_is_told_of() {
    let (mint, mut calls) = slow_mint().await;
    let scene = Scene::around(mint, "", "key_tunnels: true").await;
    for script in ["read line", "exec 9<&0; head -n1 <&9 &"] {
        let command = wrap_command(&scene.home, &format!("--relay {}", scene.relay_url()));
        let wrapped = Wrapped::start(command, script).await;
        let _waiting = wrapped.send("POST", &scene.url("/v1/melt/bolt11"), "").await;
        let _at_the_mint = soon(calls.recv()).await.unwrap();
        assert!(deadline_in(&wrapped.finish().await) > SystemTime::now());
    }
}

#[tokio::test]
async fn the_tries_end_when_the_wallet_gives_up() {
    let scene = Scene::new().await;
    let (second, mut copies) = Gateway::manual(Wire::Http1).await;
    let first = Front::before(&scene.relay).await;
    scene.first_run().await;
    let wrapped = ready(&scene, &[first.server.origin(), second.origin()]).await;
    forge(&first, 504, usize::MAX);
    let paying = wrapped.send("POST", &scene.url("/v1/swap"), "").await;
    let mut held = copies.next().await;
    drop(paying);
    soon(held.answer.closed()).await;
    assert!(wrapped.finish().await.contains("did not wait for an answer"));
}
