//! CPU time per request under h2load.

use anyhow::{Context, Result, ensure};
use relay_bench::client::REQUEST_TYPE;
use tokio::process::Command;

use super::scenario::{Load, route_path};
use super::turn::{Turn, until};

/// Measures the middle nine tenths of the requests, in which every connection has work.
pub async fn cost(turn: &Turn<'_>, requests: usize) -> Result<f64> {
    // Holding the first request of each connection gets the opening handshakes of both legs done.
    let held = turn.hold(turn.scenario.connections);
    let measuring = async {
        until(|| turn.still_to_hold() == 0).await;
        turn.round.start_line.wait().await;
        drop(held);
        until(|| turn.answered() >= requests / 20).await;
        let window = until(|| turn.answered() >= requests - requests / 20);
        turn.cost_during(window).await
    };
    let ((), cost) = tokio::try_join!(run(turn, requests), measuring)?;
    Ok(cost)
}

async fn run(turn: &Turn<'_>, requests: usize) -> Result<()> {
    let (scenario, port) = (turn.scenario, turn.endpoint.port);
    let body = vec![0xa5; scenario.body_bytes];
    let alpn = scenario.client_http.alpn();
    let mut command = Command::new("h2load");
    command
        .arg(format!("https://127.0.0.1:{port}{}", route_path(0)))
        .arg(format!("--requests={requests}"))
        .arg(format!("--clients={}", scenario.connections))
        .arg(format!("--npn-list={alpn}"))
        .arg(format!("--header=content-type: {REQUEST_TYPE}"))
        .args(["--tls13-ciphers=TLS_AES_128_GCM_SHA256", "--groups=X25519"])
        .arg("--data")
        .arg(turn.workspace.write("body", body)?)
        .kill_on_drop(true);
    if let Load::Reconnecting { .. } = scenario.load {
        // h2load keeps no sessions, so each reconnection is a full handshake.
        command.arg("--header=connection: close");
    }
    let output = command.output().await.context("starting h2load")?;
    let summary = String::from_utf8([output.stdout, output.stderr].concat())?;
    for expected in [
        "Cipher: TLS_AES_128_GCM_SHA256".to_owned(),
        "Server Temp Key: X25519".to_owned(),
        format!("Application protocol: {alpn}"),
        format!(" {requests} succeeded, 0 failed, 0 errored, 0 timeout"),
        format!("status codes: {requests} 2xx"),
        format!("({}) data", requests * scenario.body_bytes),
    ] {
        let found = summary.contains(&expected);
        ensure!(found, "h2load did not report `{expected}`:\n{summary}");
    }
    let answered = turn.answered();
    ensure!(answered == requests, "the gateway saw {answered} requests");
    Ok(())
}
