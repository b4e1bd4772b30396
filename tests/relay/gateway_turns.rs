//! `gateway` lets only a few costly calls at the mint, and one wallet cannot shut the others out.

use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use http_body_util::BodyExt;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::support::{ends::*, *};

/// A new sealed POST, as the front passes it on for a caller in `network`.
fn sealed_post(published: &[u8], path: &str, body: &str, network: usize) -> Request {
    let (sealed, _) = seal(published, &dated(inner("POST", path, body), 0));
    post(WELL_KNOWN, sealed).with("x-forwarded-for", &format!("198.51.{network}.1"))
}

/// Sends a request on a connection of its own, which lasts for as long as the result does.
async fn start(server: &Relay, request: Request) -> (Client, Started) {
    let mut client = server.client(Wire::Http1).await;
    let started = client.start(request).await;
    (client, started)
}

/// The next call to reach the mint must have `body`. It is answered.
async fn answer_next(calls: &mut UnboundedReceiver<Call>, body: &str) {
    let mut call = soon(calls.recv()).await.unwrap();
    assert_eq!((&mut call.body).collect().await.unwrap().to_bytes(), body);
    call.finish("done").await;
}

#[tokio::test]
async fn a_flood_of_restores_holds_up_neither_another_caller_nor_a_melt_and_all_of_it_is_served() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut flood = Vec::new();
    for _ in 0..60 {
        flood.push(start(&gateway, sealed_post(&published, "/v1/restore", "flood", 1)).await);
    }
    let mut at_the_mint = Vec::new();
    for _ in 0..3 {
        at_the_mint.push(soon(calls.recv()).await.unwrap());
    }

    for (path, network) in [("/v1/swap", 2), ("/v1/melt/bolt11", 1), ("/v1/mint/quote/bolt11", 1)] {
        let (_client, started) =
            start(&gateway, sealed_post(&published, path, "other", network)).await;
        answer_next(&mut calls, "other").await;
        assert_eq!(Reply::read(started).await.status, 200);
    }
    for call in at_the_mint {
        call.finish("done").await;
    }
    for _ in 3..flood.len() {
        answer_next(&mut calls, "flood").await;
    }
    for (_client, started) in flood {
        assert_eq!(Reply::read(started).await.status, 200);
    }
}

#[tokio::test]
async fn a_request_whose_window_closes_while_it_waits_does_not_run() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&gateway).await;
    let mut held = Vec::new();
    for network in 0..4 {
        let started = start(&gateway, sealed_post(&published, "/v1/restore", "", network)).await;
        held.push((started, soon(calls.recv()).await.unwrap()));
    }
    let (sealed, opener) = seal(&published, &dated(inner("POST", "/v1/swap", ""), 2 - 240));
    let closed = SystemTime::now() + Duration::from_secs(2);
    let (_client, late) = start(&gateway, post(WELL_KNOWN, sealed)).await;
    until(async || SystemTime::now() >= closed).await;
    drop(held);
    assert_eq!(unseal(opener, &Reply::read(late).await).0, 400);
    assert!(calls.recv().now_or_never().is_none());
}

#[tokio::test]
async fn one_clients_slow_melts_leave_the_relays_other_clients_served() {
    let (mint, mut calls) = slow_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let route = format!("routes: [{{mint: 'http://{}'}}]", gateway.listeners[0]);
    let relay = Relay::start(&format!("{route}\nrate_limit: {{per_client: 1000/s}}")).await;
    let published = keys(&gateway).await;
    let melt = |body| post("/", seal(&published, &inner("POST", "/v1/melt/bolt11", body)).0);
    let mut flood = Vec::new();
    for request in (0..200).map(|_| melt("slow")).collect::<Vec<_>>() {
        flood.push(start(&relay, request).await);
    }
    let mut at_the_mint = Vec::new();
    for _ in 0..6 {
        at_the_mint.push(soon(calls.recv()).await.unwrap());
    }
    for client in 2..12 {
        let asking = relay.ask_from(client, melt("other"));
        let (reply, ()) = tokio::join!(asking, answer_next(&mut calls, "other"));
        assert_eq!(reply.status, 200);
    }
}
