//! What one client cancels costs the others on its gateway connection nothing.

use std::time::Duration;

use futures_util::FutureExt;
use http_body_util::BodyExt;

use crate::support::*;

const LAG: Duration = Duration::from_millis(500);
const CANCEL: [u8; 4] = [0, 0, 0, 8];

/// Opens `count` streams from `first` on, and returns the frames that cancel them.
async fn open_streams(client: &mut Frames, first: u32, count: u32) -> Vec<u8> {
    let mut requests = Vec::new();
    let mut resets = Vec::new();
    for stream in (0..count).map(|index| first + 2 * index) {
        requests.extend(post_frame(stream, &[]));
        requests.extend(frame(DATA, END_STREAM, stream, b"x"));
        resets.extend(frame(RESET, 0, stream, &CANCEL));
    }
    client.write(&requests).await;
    resets
}

/// The mock is hyper with its default limit on resets.
#[tokio::test]
async fn payments_outlive_another_clients_cancels_and_each_cancel_reaches_the_gateway() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, "rate_limit: off").await;
    let mut wallet = Client::connect(relay.address(Wire::Http2), Wire::Http2, ELSEWHERE).await;
    let payment = wallet.start(post("/", "pay")).await;
    let paying = calls.next().await;

    let mut client = Frames::to_relay(&relay).await;
    let resets = open_streams(&mut client, 1, 90).await;
    // The mock runs on this thread, so it lags, and then finds the streams and their resets at once.
    std::thread::sleep(LAG);
    client.write(&resets).await;
    std::thread::sleep(LAG);
    relay.metric_reaches(r#"errors_total{route="/",cause="client_gone"}"#, 90).await;
    let mut received = Vec::new();
    while let Some(call) = calls.next().now_or_never() {
        received.push(call);
    }
    for Call { body, mut answer } in received {
        let _ = body.collect().await;
        soon(answer.closed()).await;
    }
    paying.finish("paid").await;
    Reply::read(payment).await.is_ok("paid");
    assert_eq!(gateway.sources().len(), 1);
}

/// hyper allows 20, and a gateway that lags finds all that were sent meanwhile at once.
#[tokio::test]
async fn a_gateway_gets_few_resets_of_streams_that_it_may_not_have_read() {
    let gateway = RawServer::new().await;
    let route = gateway.route("https");
    let relay = Relay::start(&format!(
        "routes: [{{{route}}}]\nlimits: {{max_in_flight: 100}}\nrate_limit: off
         gateway_connections: {{ping_interval: 1h}}"
    ))
    .await;
    let mut client = Frames::to_relay(&relay).await;
    let resets = open_streams(&mut client, 1, 80).await;
    let mut upstream = Frames::from_relay(gateway.accept().await).await;
    for _ in 0..80 {
        upstream.next_body().await.unwrap();
    }
    client.write(&resets).await;
    relay.metric_reaches(r#"errors_total{route="/",cause="client_gone"}"#, 80).await;

    // The streams that stay open count against their client, whose share is 89.
    open_streams(&mut client, 161, 40).await;
    relay.metric_reaches(r#"errors_total{route="/",cause="in_flight_limit"}"#, 40 - 25).await;
    let mut requests = 0;
    let mut resets = 0;
    while requests < 25 {
        match upstream.next().await.unwrap().kind {
            HEADERS => requests += 1,
            RESET => resets += 1,
            _ => {}
        }
    }
    assert_eq!(resets, 16);
}

#[tokio::test]
async fn a_cancelled_stream_keeps_its_memory_reserved_until_it_is_reset() {
    let gateway = RawServer::new().await;
    let route = gateway.route("https");
    let relay = Relay::start(&format!(
        "routes: [{{{route}}}]\nlimits: {{max_memory: 96MiB}}\nrate_limit: off
         gateway_connections: {{ping_interval: 1h}}"
    ))
    .await;
    // The gateway answers no ping, so no stream beyond the first few is ever reset.
    tokio::spawn(async move {
        loop {
            let mut upstream = Frames::from_relay(gateway.accept().await).await;
            tokio::spawn(async move { while upstream.next().await.is_some() {} });
        }
    });
    let mut client = Frames::to_relay(&relay).await;
    for round in 0..20 {
        let resets = open_streams(&mut client, 1 + 80 * round, 40).await;
        let mut is_refused = false;
        until(async || {
            is_refused =
                relay.metric(r#"errors_total{route="/",cause="memory_short"}"#).await.is_some();
            is_refused || relay.metric(r#"in_flight{route="/"}"#).await == Some(40.0)
        })
        .await;
        if is_refused {
            return;
        }
        client.write(&resets).await;
        relay.metric_reaches(r#"in_flight{route="/"}"#, 0).await;
    }
    panic!("800 streams are open, and fewer than 400 fit");
}
