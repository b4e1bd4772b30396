//! What many distinct clients, named by a trusted proxy, cost in memory and in latency.

use std::io;
use std::net::Ipv6Addr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::try_join_all;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::http::request;
use hyper::{Request, StatusCode};
use relay_bench::client::{Connection, Http, REQUEST_TYPE, whole};
use relay_bench::gateway::{Answer, Gateway, RESPONSE_TYPE, answer};
use relay_bench::latency::Latencies;
use relay_bench::report::median;
use relay_bench::workspace::Workspace;

use super::Report;
use super::relay::Relay;

const CONNECTIONS: usize = 64;
const ROUNDS: usize = 7;
/// Long enough to hold a sweep of the buckets.
const TURN: Duration = Duration::from_secs(5);
const MOST_ADDED_MIB: f64 = 100.0;
const BODY: Bytes = Bytes::from_static(b"an encapsulated request");

pub async fn run(program: &Path, clients: u64, report: &mut Report) -> Result<()> {
    let workspace = Workspace::new()?;
    let gateway = Gateway::start(0, None, echo)?;
    // At one request an hour, no client's bucket refills, so none may be forgotten.
    let settings = format!(
        "trusted_proxies: [127.0.0.1]
rate_limit: {{ per_client: {{ rate: 1/h, burst: 1 }}, max_clients: {} }}
routes:
  - {{ path: /, gateway: 'http://127.0.0.1:{port}/' }}
  - {{ path: /often, gateway: 'http://127.0.0.1:{port}/', rate_limit: {{ per_client: {{ rate: 100000/s }} }} }}",
        clients + clients / 10,
        port = gateway.port
    );
    let relay = Relay::start(program, &workspace, &settings).await?;
    let endpoint = relay.endpoint(Http::One, false);
    let before = relay.resident_mib()?;
    try_join_all((0..CONNECTIONS as u64).map(async |first| {
        let connection = endpoint.connect().await?;
        for client in (first..clients).step_by(CONNECTIONS) {
            connection.echo(head(&connection, "/", client), BODY).await?;
        }
        anyhow::Ok(())
    }))
    .await?;
    let added = relay.process.peak_resident_kib()? / 1024.0 - before;

    let tracked = relay.metric("oblivious_relay_tracked_clients").await?;
    let connection = endpoint.connect().await?;
    let again = connection.send(head(&connection, "/", 0).body(whole(BODY))?);
    let status = again.await?.status();
    report.at_least("Clients tracked", tracked as u64, clients);
    report.check(
        "Status when the first client returns",
        status.as_u16(),
        "429".into(),
        status == StatusCode::TOO_MANY_REQUESTS,
    );
    report.at_most("MiB added at the peak", added, MOST_ADDED_MIB);

    let other_workspace = Workspace::new()?;
    let empty = Relay::start(program, &other_workspace, &settings).await?;
    let (mut with_one, mut with_all) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        with_one.push(tail_latency(&empty).await?);
        with_all.push(tail_latency(&relay).await?);
    }
    let [with_one, with_all] = [with_one, with_all].map(|turns| median(turns).unwrap_or(f64::NAN));
    report.note("p99.9 in µs with one client", with_one);
    report.at_most("p99.9 in µs with all of them", with_all, 2.0 * with_one);
    Ok(())
}

async fn tail_latency(relay: &Relay<'_>) -> Result<f64> {
    let endpoint = relay.endpoint(Http::One, false);
    let connections = try_join_all((0..CONNECTIONS).map(|_| endpoint.connect())).await?;
    let request =
        async |connection: &Connection| connection.echo(head(connection, "/often", 0), BODY).await;
    let mut latencies = Latencies::default();
    latencies.measure(&connections, TURN, request).await?;
    Ok(latencies.percentile(99.9))
}

/// Each client has a /64 of its own in the documentation range. It only appears in the header.
fn head(connection: &Connection, path: &str, client: u64) -> request::Builder {
    let address = Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(client) << 64 | 1);
    let head = connection.post(path, REQUEST_TYPE);
    head.header("x-forwarded-for", address.to_string())
}

async fn echo(request: Request<Incoming>) -> Answer {
    let body = request.collect().await.map_err(io::Error::other)?;
    answer(RESPONSE_TYPE, whole(body.to_bytes()))
}
