//! `gateway` gives a request's sealed answer to its copies, and the mint sees none of those.

use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream::FuturesUnordered};

use crate::support::{ends::*, *};

fn from(network: usize, sealed: &[u8]) -> Request {
    post(WELL_KNOWN, sealed.to_vec()).with("x-forwarded-for", &format!("198.51.{network}.1"))
}

#[tokio::test]
async fn a_copy_gets_the_same_bytes_where_the_call_is_dated_and_changes_something() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let post = |path| dated(inner("POST", path, "{}"), 0);
    for (request, is_kept) in [
        (post("/v1/swap"), true),
        (post("/v1/mint/bolt11"), true),
        (post("/v1/melt/bolt11"), true),
        (post("/v1/melt/quote/bolt11"), true),
        (post("/v1/restore"), false),
        (post("/v1/checkstate"), false),
        (dated(inner("GET", "/v1/keys", ""), 0), false),
        (inner("POST", "/v1/swap", "{}"), false),
    ] {
        let (sealed, _) = seal(&published, &request);
        let first = gateway.ask(from(1, &sealed)).await;
        let at_the_mint = mint.requests().len();
        let copy = gateway.ask(from(2, &sealed)).await;
        assert_eq!(
            (copy.status, copy.body == first.body),
            (if is_kept { 200 } else { 409 }, is_kept)
        );
        assert_eq!(mint.requests().len(), at_the_mint);
    }
}

#[tokio::test]
async fn a_copy_waits_for_the_mint_after_the_first_caller_has_gone_and_the_window_has_closed() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut first = gateway.client(Wire::Http1).await;
    let (sealed, opener) =
        seal(&published, &dated(inner("POST", "/v1/melt/bolt11", "{}"), 4 - 240));
    let closed = SystemTime::now() + Duration::from_secs(4);
    let started = first.start(from(1, &sealed)).await;
    let at_the_mint = soon(calls.recv()).await.unwrap();
    drop((first, started));
    until(async || SystemTime::now() >= closed).await;

    // One relay's copies use up its share, and leave room for another's.
    let mut flood: FuturesUnordered<_> = (0..400).map(|_| gateway.ask(from(1, &sealed))).collect();
    assert_eq!(flood.next().await.unwrap().status, 503);
    let mut second = gateway.client(Wire::Http1).await;
    let copy = second.start(from(2, &sealed)).await;
    at_the_mint.finish("paid").await;
    assert_eq!(unseal(opener, &Reply::read(copy).await).1.content(), b"paid");
    assert_eq!(mint.count("melt"), 1);
}

#[tokio::test]
async fn a_copy_runs_although_a_relay_has_put_the_first_at_the_end_of_its_own_line() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut held = Vec::new();
    for _ in 0..3 {
        let mut client = gateway.client(Wire::Http1).await;
        let (sealed, _) = seal(&published, &inner("POST", "/v1/restore", ""));
        let started = client.start(from(1, &sealed)).await;
        held.push((client, started, soon(calls.recv()).await.unwrap()));
    }
    let (sealed, _) = seal(&published, &dated(inner("POST", "/v1/swap", "{}"), 0));
    let mut dishonest = gateway.client(Wire::Http1).await;
    let first = dishonest.start(from(1, &sealed)).await;
    let answering = async { soon(calls.recv()).await.unwrap().finish("signed").await };
    let (copy, ()) = tokio::join!(gateway.ask(from(2, &sealed)), answering);
    drop(held);
    assert_eq!(Reply::read(first).await.body, copy.body);
    assert_eq!(mint.count("swap"), 1);
}

#[tokio::test]
async fn a_request_whose_answer_would_not_fit_is_refused_before_it_runs() {
    let mint = Gateway::with_overrides(Wire::Http1, |head, _| match head.uri.path() {
        "/v1/info" => Some(respond(200, whole(INFO))),
        _ => Some(respond(200, whole(vec![b'x'; 900_000]))),
    })
    .await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut ran = Vec::new();
    let refused = loop {
        let swap = dated(inner("POST", "/v1/swap", &"x".repeat(20_000)), 0);
        let (sealed, _) = seal(&published, &swap);
        match gateway.ask(from(1, &sealed)).await.status {
            200 if ran.len() < 64 => ran.push(sealed),
            other => break (other, sealed),
        }
    };
    assert_eq!((refused.0, mint.count("swap")), (503, ran.len()));
    assert_eq!(gateway.ask(from(1, &ran[0])).await.status, 200);
    assert_eq!(gateway.ask(from(2, &refused.1)).await.status, 200);
}
