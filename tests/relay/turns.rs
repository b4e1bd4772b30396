//! `max_in_flight_per_client`: one client cannot use up what a gateway allows the whole relay.

use futures_util::FutureExt;

use crate::{mints::mint, support::*};

const PER_CLIENT: &str = "limits: {max_in_flight_per_client: 2}";

/// Has another client served. Whatever the relay was free to deliver before has come by then.
async fn serve_another(relay: &Relay, calls: &mut Calls) {
    let mut other = Client::connect(relay.address(Wire::Http1), Wire::Http1, 2).await;
    let started = other.start(post("/", "other")).await;
    let mut call = calls.next().await;
    assert_eq!(next_piece(&mut call.body).await.unwrap().unwrap(), "other");
    call.finish("served").await;
    Reply::read(started).await.is_ok("served");
    assert!(calls.next().now_or_never().is_none());
}

#[tokio::test]
async fn a_clients_further_requests_wait_and_others_do_not() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, PER_CLIENT).await;
    let mut client = relay.client(Wire::Http2).await;
    let mut started = Vec::new();
    for _ in 0..6 {
        started.push(client.start(post("/", "x")).await);
    }
    for _ in 0..3 {
        let at_the_gateway = [calls.next().await, calls.next().await];
        serve_another(&relay, &mut calls).await;
        for call in at_the_gateway {
            call.finish("done").await;
        }
    }
    for request in started {
        Reply::read(request).await.is_ok("done");
    }
}

#[tokio::test]
async fn a_delivered_request_counts_until_it_is_answered_although_its_client_has_gone() {
    for (to_relay, to_gateway) in [(Wire::Http1, Wire::Http2Tls), (Wire::Http2, Wire::Http1)] {
        let (gateway, mut calls) = Gateway::manual(to_gateway).await;
        let relay = Relay::before(&gateway, PER_CLIENT).await;
        let mut cancelled = Vec::new();
        for _ in 0..2 {
            let mut client = relay.client(to_relay).await;
            let _started = client.start(post("/", "x")).await;
            cancelled.push(calls.next().await);
        }
        relay.metric_reaches(r#"errors_total{route="/",cause="client_gone"}"#, 2).await;

        let mut client = relay.client(to_relay).await;
        let waiting = client.start(post("/", "x")).await;
        serve_another(&relay, &mut calls).await;
        cancelled.remove(0).finish("too late").await;
        calls.next().await.finish("done").await;
        Reply::read(waiting).await.is_ok("done");
    }
}

#[tokio::test]
async fn a_request_that_gets_no_turn_gets_a_503_and_is_not_delivered() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_in_flight_per_client: 1}").await;
    let mut client = relay.client(Wire::Http2).await;
    let _started = client.start(post("/", "x")).await;
    let _at_the_gateway = calls.next().await;
    let refused = client.ask(post("/", "x")).await;
    assert_eq!(refused.is_problem(503, "client_in_flight_limit").header("retry-after"), "1");
    assert!(calls.next().now_or_never().is_none());
}

#[tokio::test]
async fn by_default_only_a_mints_route_with_a_rate_has_the_limit() {
    let mint = mint(Wire::Http1, None).await;
    let at_mint = format!("mint: '{}'", mint.origin());
    for (top, route, expected) in [
        ("", at_mint.clone(), Some(6)),
        ("", mint.route(), None),
        ("rate_limit: off", at_mint.clone(), None),
        ("", format!("{at_mint}, rate_limit: {{per_client: off}}"), None),
        ("limits: {max_in_flight_per_client: off}", at_mint.clone(), None),
        (PER_CLIENT, format!("{at_mint}, limits: {{max_in_flight_per_client: off}}"), None),
        (PER_CLIENT, mint.route(), Some(2)),
    ] {
        let config = format!("publish_policy: true\nroutes: [{{{route}}}]\n{top}");
        let relay = Relay::start(&config).await;
        let policy = relay.ask(get("/.well-known/oblivious-relay")).await.json();
        let limit = policy["routes"][0]["limits"]["max_in_flight_per_client"].as_u64();
        assert_eq!(limit, expected, "{config}");
    }
}
