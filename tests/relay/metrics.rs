//! The admin port.

use crate::support::*;

#[tokio::test]
async fn metrics_count_what_happened() {
    let gateway = Gateway::with_overrides(Wire::Http2Tls, |_, body| {
        (body == "bad").then(|| respond(400, whole("no")))
    })
    .await;
    let relay = Relay::start(&format!("routes: [{{name: a, {}}}]", gateway.route())).await;
    let mut client = relay.client(Wire::Http1).await;
    for request in [
        post("/", "12345"),
        post("/", "bad"),
        post("/", ""),
        post("/elsewhere", "x"),
        get("/health"),
    ] {
        client.ask(request).await;
    }
    let certificate = format!(
        "certificate_expiry_timestamp_seconds{{certificate=\"listener {}\"}}",
        relay.listeners[1]
    );
    let expected = [
        (r#"requests_total{route="a",status="200",source="gateway"}"#, 1),
        (r#"requests_total{route="a",status="400",source="gateway"}"#, 1),
        (r#"requests_total{route="a",status="400",source="relay"}"#, 1),
        (r#"requests_total{route="none",status="404",source="relay"}"#, 1),
        (r#"errors_total{route="a",cause="empty_body"}"#, 1),
        (r#"response_head_seconds_count{route="a"}"#, 2),
        (r#"body_bytes_total{route="a",direction="request"}"#, 8),
        (r#"body_bytes_total{route="a",direction="response"}"#, 7),
        (r#"in_flight{route="a"}"#, 0),
        ("client_connections", 1),
        ("gateway_connections", 1),
        (concat!("build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"}"), 1),
        (&certificate, 4_102_444_800),
    ];
    for (series, value) in expected {
        relay.metric_reaches(series, value).await;
    }
    assert_eq!(relay.admin("/nothing").await.status, 404);
}

#[tokio::test]
async fn every_metric_is_documented() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "rate_limit: {per_client: {rate: 1/h, burst: 1}}").await;
    for _ in 0..2 {
        relay.ask(post("/", "x")).await;
    }
    let page = relay.admin("/metrics").await.text();
    let names: Vec<&str> = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE oblivious_relay_")?.split(' ').next())
        .collect();
    assert!(names.len() > 12, "{page}");
    for name in names {
        assert!(include_str!("../../docs/operations.md").contains(&format!("`{name}")), "{name}");
    }
}
