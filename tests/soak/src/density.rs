//! How many waiting payments fit in `max_memory`, and what becomes of the rest.

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use relay_bench::client::{Endpoint, Http, REQUEST_TYPE, whole};
use relay_bench::gateway::{Gateway, RESPONSE_TYPE, answer};
use relay_bench::workspace::Workspace;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Report;
use super::noise::NOISE;
use super::relay::Relay;

/// `max_memory` in MiB, and how many payments must fit in it.
const SIZES: [(usize, usize); 2] = [(128, 400), (768, 2800)];
const NETWORKS: usize = 50;
const PAYMENT_BYTES: usize = 8 * 1024;
const ANSWER_BYTES: usize = 64 * 1024;
const BETWEEN_PAYMENTS: Duration = Duration::from_millis(1);
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn run(program: &Path, report: &mut Report) -> Result<()> {
    for (max_memory_mib, owed) in SIZES {
        // Each wallet has an HTTP/2 connection with TLS to itself, which costs most.
        for gateway in [Http::One, Http::Two] {
            let filling = fill(program, max_memory_mib, owed * 3 / 2, gateway);
            let fitted = timeout(PATIENCE, filling).await??;
            let what = format!("Payments in {max_memory_mib} MiB, before {}", gateway.alpn());
            report.at_least(&what, fitted, owed);
        }
    }
    Ok(())
}

/// Fails unless each payment is answered in full, or refused before the gateway has seen it.
async fn fill(program: &Path, max_memory_mib: usize, payments: usize, http: Http) -> Result<usize> {
    let workspace = Workspace::new()?;
    let delivered = Arc::new(AtomicUsize::new(0));
    let release = CancellationToken::new();
    let (count, released) = (delivered.clone(), release.clone());
    let hold = move |request: Request<Incoming>| {
        let (count, released) = (count.clone(), released.clone());
        async move {
            request.collect().await.map_err(io::Error::other)?;
            count.fetch_add(1, Relaxed);
            released.cancelled().await;
            answer(RESPONSE_TYPE, whole(NOISE.slice(..ANSWER_BYTES)))
        }
    };
    let gateway = Gateway::start(0, Some(workspace.acceptor(http)), hold)?;
    let settings = format!(
        "limits: {{ max_memory: {max_memory_mib}MiB }}
routes: [{{ gateway: 'https://127.0.0.1:{}/', tls: {{ ca_file: ca.pem }} }}]",
        gateway.port
    );
    let relay = Relay::start(program, &workspace, &settings).await?;

    let mut wallets = JoinSet::new();
    for wallet in 0..payments {
        let source =
            Ipv4Addr::new(127, 5, (wallet % NETWORKS) as u8, 1 + (wallet / NETWORKS) as u8);
        wallets.spawn(pay(relay.endpoint(Http::Two, true), source));
        sleep(BETWEEN_PAYMENTS).await;
    }
    let mut statuses = Vec::new();
    while delivered.load(Relaxed) + statuses.len() < payments {
        if let Ok(Some(status)) = timeout(50 * BETWEEN_PAYMENTS, wallets.join_next()).await {
            statuses.push(status??);
        }
    }
    ensure!(statuses.iter().all(|status| *status == StatusCode::SERVICE_UNAVAILABLE));
    release.cancel();
    for status in wallets.join_all().await {
        ensure!(status? == StatusCode::OK, "a delivered payment was not answered");
    }
    Ok(delivered.load(Relaxed))
}

async fn pay(endpoint: Endpoint, source: Ipv4Addr) -> Result<StatusCode> {
    let connection = endpoint.handshake(endpoint.dial_from(source).await?).await?;
    let request = connection.post("/", REQUEST_TYPE).body(whole(NOISE.slice(..PAYMENT_BYTES)))?;
    let (head, body) = connection.send(request).await?.into_parts();
    let length = body.collect().await?.to_bytes().len();
    ensure!(head.status != StatusCode::OK || length == ANSWER_BYTES);
    Ok(head.status)
}
