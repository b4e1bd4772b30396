//! Whatever strangers or its operator do, `gateway` costs other wallets no info and no payment.

use std::sync::{
    Arc,
    atomic::{AtomicU16, Ordering::SeqCst},
};

use futures_util::future::join_all;

use crate::support::{ends::*, *};

const STRANGER: &str = "192.0.2.1";
const HONEST_RELAY: &str = "198.51.100.1";

/// A new sealed swap, as the front passes it on for `caller`.
fn swap(published: &[u8], caller: &str) -> Request {
    let (sealed, _) = seal(published, &dated(inner("POST", "/v1/swap", "{}"), 0));
    post(WELL_KNOWN, sealed).with("x-forwarded-for", caller)
}

#[tokio::test]
async fn the_info_is_outside_the_limits_and_a_crowd_does_not_reach_the_mint() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--rate 1 --max-in-flight 1").await;
    let mut relay = gateway.client(Wire::Http1).await;
    let _melt = relay.start(swap(&keys(&gateway).await, HONEST_RELAY)).await;
    let _at_the_mint = soon(calls.recv()).await.unwrap();

    let started = std::time::Instant::now();
    for reply in join_all((0..300).map(|_| gateway.ask(get("/v1/info")))).await {
        assert_eq!(reply.status, 200);
    }
    let refreshes_due = started.elapsed().as_secs() as usize / 5;
    assert!(mint.count("/v1/info") <= 2 + refreshes_due);
}

#[tokio::test]
async fn a_signed_info_and_the_answer_to_a_challenge_are_the_mints_own_bytes() {
    let signing = signing_mint().await;
    let gateway = start_gateway(Folder::new(), &signing.origin(), "").await;
    for query in ["", "challenge=a", "challenge=b", "x=1&challenge=b"] {
        let path = format!("/v1/info?{query}");
        gateway.ask(get(&path)).await.is_ok(&signed_info(query));
        let (_, sealed) = ask(&gateway, &inner("GET", &path, "")).await;
        assert_eq!(sealed.content(), signed_info(query).as_bytes());
    }

    let unsigned = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &unsigned.origin(), "--rate 1").await;
    gateway.ask(get("/v1/info?challenge=a")).await.is_ok(INFO);
    until(async || gateway.ask(get("/v1/info?challenge=a")).await.status == 503).await;
}

#[tokio::test]
async fn the_last_good_info_is_served_while_the_mint_is_away() {
    let status = Arc::new(AtomicU16::new(200));
    let shared = status.clone();
    let mint = Gateway::with_overrides(Wire::Http1, move |_, _| match shared.load(SeqCst) {
        200 => Some(respond(200, whole(INFO))),
        other => Some(respond(other, whole("away"))),
    })
    .await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    gateway.logs("the mint answers").await;
    status.store(503, SeqCst);
    let has_failed_twice = async || {
        assert_eq!(gateway.ask(get("/v1/info")).await.json()["name"], "mock");
        mint.count("/v1/info") > 2
    };
    until(has_failed_twice).await;
}

#[tokio::test]
async fn junk_and_replays_use_up_nothing() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--rate 2").await;
    let published = keys(&gateway).await;
    let (sealed, _) = seal(&published, &inner("POST", "/v1/swap", "{}"));
    let mut damaged = sealed.clone();
    *damaged.last_mut().unwrap() ^= 1;
    let mut stranger = gateway.client(Wire::Http1).await;
    assert_eq!(stranger.ask(post(WELL_KNOWN, sealed.clone())).await.status, 200);
    for _ in 0..50 {
        for (body, status) in [(vec![1], 400), (damaged.clone(), 400), (sealed.clone(), 409)] {
            assert_eq!(stranger.ask(post(WELL_KNOWN, body)).await.status, status);
        }
    }
    for _ in 0..5 {
        let client = ohttp::ClientRequest::from_encoded_config_list(&published).unwrap();
        let (no_message, _) = client.encapsulate(&[0xff]).unwrap();
        let (no_call, _) = seal(&published, &inner("POST", "/admin", ""));
        let (expired, _) = seal(&published, &dated(inner("POST", "/v1/swap", ""), -600));
        for sealed_junk in [no_message, no_call, expired] {
            assert_eq!(stranger.ask(post(WELL_KNOWN, sealed_junk)).await.status, 200);
        }
    }
    assert_eq!(ask(&gateway, &inner("POST", "/v1/swap", "{}")).await.0, 200);
}

#[tokio::test]
async fn one_caller_takes_neither_all_the_rate_nor_all_the_places() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--rate 5").await;
    let published = keys(&gateway).await;
    until(async || gateway.ask(swap(&published, STRANGER)).await.status == 429).await;
    assert_eq!(gateway.ask(swap(&published, HONEST_RELAY)).await.status, 200);

    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--max-in-flight 3").await;
    let published = keys(&gateway).await;
    let mut held = Vec::new();
    for caller in [STRANGER, STRANGER, HONEST_RELAY] {
        if caller == HONEST_RELAY {
            assert_eq!(gateway.ask(swap(&published, STRANGER)).await.status, 503);
        }
        let mut connection = gateway.client(Wire::Http1).await;
        let started = connection.start(swap(&published, caller)).await;
        held.push((connection, started, soon(calls.recv()).await.unwrap()));
    }
}

#[tokio::test]
async fn unfinished_uploads_make_room_and_a_payment_at_the_mint_keeps_its_own() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut first = gateway.client(Wire::Http1).await;
    let earlier = first.start(swap(&published, HONEST_RELAY)).await;
    let earlier_call = soon(calls.recv()).await.unwrap();

    // They come through the same relay, so nothing tells them from the payments.
    let head = format!(
        "POST {WELL_KNOWN} HTTP/1.1\r\nhost: a\r\ncontent-type: {WHOLE}\r\n\
         x-forwarded-for: {HONEST_RELAY}\r\ncontent-length: 1048576\r\n\r\n"
    );
    let upload = [head.as_bytes(), &vec![0; 1024 * 1024 - 1]].concat();
    let mut stalled = Vec::new();
    for _ in 0..160 {
        stalled.push(gateway.raw(Wire::Http1, &upload).await);
    }
    assert_eq!(read_until_closed(&mut stalled[0]).await, "");

    let mut second = gateway.client(Wire::Http1).await;
    let later = second.start(swap(&published, HONEST_RELAY)).await;
    soon(calls.recv()).await.unwrap().finish("paid").await;
    earlier_call.finish("paid").await;
    assert_eq!([Reply::read(earlier).await.status, Reply::read(later).await.status], [200, 200]);
}

#[tokio::test]
async fn signals_cost_neither_the_info_nor_a_payment_and_a_successor_starts_at_once() {
    for stop in [Signal::TERM, Signal::QUIT] {
        stop_during_a_payment(stop).await;
    }
}

async fn stop_during_a_payment(stop: Signal) {
    let (mint, mut calls) = slow_mint().await;
    let mut first = start_gateway(Folder::new(), &mint.origin(), "--admin 127.0.0.1:0").await;
    let published = keys(&first).await;
    let (sealed, opener) = seal(&published, &dated(inner("POST", "/v1/melt/bolt11", "{}"), 0));
    let mut relay = first.client(Wire::Http1).await;
    let melt = relay.start(post(WELL_KNOWN, sealed.clone())).await;
    let at_the_mint = soon(calls.recv()).await.unwrap();

    first.signal(Signal::USR1);
    first.signal(Signal::HUP);
    first.logs("SIGHUP").await;
    first.signal(stop);
    first.logs("shutting down").await;
    assert_eq!(first.ask(get("/v1/info")).await.status, 200);
    assert_eq!(first.ask(swap(&published, HONEST_RELAY)).await.status, 503);
    assert_eq!(first.admin("/readyz").await.status, 503);

    let second = start_successor(&first, &mint.origin(), &first.listeners[0], "").await;
    assert_eq!(second.ask(get("/v1/info")).await.status, 200);
    assert_eq!(second.ask(post(WELL_KNOWN, sealed)).await.status, 409);
    at_the_mint.finish("paid").await;
    assert_eq!(unseal(opener, &Reply::read(melt).await).1.content(), b"paid");
    assert!(first.exit().await.success());
}
