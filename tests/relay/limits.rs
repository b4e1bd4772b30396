//! Rate limits and connection limits.

use crate::support::*;

#[tokio::test]
async fn each_client_has_its_own_bucket_on_each_route() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let route = gateway.route();
    let relay = Relay::start(&format!(
        "routes: [{{{route}}}, {{path: /b, {route}}}, {{path: /free, {route}, rate_limit: {{per_client: off}}}}]
         rate_limit: {{per_client: {{rate: 1/h}}}}"
    ))
    .await;
    for (source, path) in [(1, "/"), (2, "/"), (1, "/b")] {
        for _burst in 0..2 {
            relay.ask_from(source, post(path, "x")).await.is_ok("x");
        }
        let reply = relay.ask_from(source, post(path, "x")).await;
        let wait: u32 =
            reply.is_problem(429, "rate_limited").header("retry-after").parse().unwrap();
        assert!((3500..=3600).contains(&wait));
    }
    for _ in 0..5 {
        relay.ask(post("/free", "x")).await.is_ok("x");
    }
    assert_eq!(gateway.count("POST"), 11);
}

#[tokio::test]
async fn a_flooding_client_does_not_use_up_the_routes_limit() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(
        &gateway,
        "rate_limit: {per_client: {rate: 1/h, burst: 1}, per_route: {rate: 1/h, burst: 2}}",
    )
    .await;
    for (source, status) in [(1, 200), (1, 429), (1, 429), (2, 200), (3, 429)] {
        assert_eq!(relay.ask_from(source, post("/", "x")).await.status, status);
    }
    assert_eq!(
        relay.metric(r#"rate_limited_total{route="/",limit="per_client"}"#).await,
        Some(2.0)
    );
    assert_eq!(relay.metric(r#"rate_limited_total{route="/",limit="per_route"}"#).await, Some(1.0));
}

#[tokio::test]
async fn buckets_refill_and_idle_clients_are_forgotten() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "rate_limit: {per_client: {rate: 5/s, burst: 1}}").await;
    let mut client = relay.client(Wire::Http1).await;
    soon(async { while client.ask(post("/", "x")).await.status != 429 {} }).await;
    until(async || client.ask(post("/", "x")).await.status == 200).await;
    relay.metric_reaches("tracked_clients", 0).await;
}

#[tokio::test]
async fn past_max_clients_a_networks_newcomers_share_one_bucket() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay =
        Relay::before(&gateway, "rate_limit: {per_client: {rate: 1/h, burst: 2}, max_clients: 2}")
            .await;
    for (source, status) in
        [(1, 200), (2, 200), (3, 200), (4, 200), (5, 429), (6, 429), (1, 200), (1, 429)]
    {
        assert_eq!(relay.ask_from(source, post("/", "x")).await.status, status, "from {source}");
    }
    let mut served = 0;
    for network in 1..=20 {
        served +=
            usize::from(relay.ask_from(network * 256 + 1, post("/", "x")).await.status == 200);
    }
    assert!(served >= 17, "other networks have other buckets, but for the odd collision");
    assert_eq!(relay.metric("tracked_clients").await, Some(2.0));
}

#[tokio::test]
async fn connections_are_limited_overall_and_per_client() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(
        &gateway,
        "limits: {max_connections: 4, max_connections_per_client: 1}\ntrusted_proxies: [127.0.0.9]",
    )
    .await;
    let mut held = Vec::new();
    for (source, is_served) in [(1, true), (1, false), (9, true), (9, true), (2, true), (3, false)]
    {
        let mut client = Client::connect(relay.address(Wire::Http1), Wire::Http1, source).await;
        assert_eq!(
            client.start(get("/health")).await.await.unwrap().is_ok(),
            is_served,
            "from {source}"
        );
        held.push(client);
    }
    for reason in ["max_connections", "max_connections_per_client"] {
        assert_eq!(
            relay.metric(&format!("connections_refused_total{{reason=\"{reason}\"}}")).await,
            Some(1.0)
        );
    }
    drop(held);
    relay.metric_reaches("client_connections", 0).await;
    relay.ask(post("/", "x")).await.is_ok("x");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_descriptor_limit_is_raised_and_running_out_is_survived() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let folder =
        Folder::new().with("relay.yaml", completed(&format!("routes: [{{{}}}]", gateway.route())));
    let mut command = folder.command("sh");
    command.args([
        "-c",
        "ulimit -Sn 100 && ulimit -Hn 400 && exec \"$0\" serve --config relay.yaml",
        BINARY,
    ]);
    let relay = Relay::spawn(folder, command).await;
    relay.logs("is lowered from 16384 to 168 to fit the descriptor limit of 400").await;

    let pid = rustix::process::Pid::from_raw(relay.pid() as i32);
    let squeezed = rustix::process::Rlimit { current: Some(40), maximum: Some(400) };
    rustix::process::prlimit(pid, rustix::process::Resource::Nofile, squeezed).unwrap();
    let held = futures_util::future::join_all((0..60).map(|_| relay.raw(Wire::Http1, ""))).await;
    relay.logs("cannot accept connections").await;
    drop(held);
    relay.ask(get("/health")).await.is_ok("ready\n");
}
