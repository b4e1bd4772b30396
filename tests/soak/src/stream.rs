//! The memory that a 1 GiB stream adds, up to an echoing gateway and back down at the same time.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::stream;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use relay_bench::client::{CHUNKED_REQUEST_TYPE, Connection, Http, streamed};
use relay_bench::gateway::{Answer, CHUNKED_RESPONSE_TYPE, Gateway, answer};
use relay_bench::workspace::Workspace;
use tokio::time::{sleep, timeout};

use super::Report;
use super::noise::NOISE;
use super::relay::Relay;

const STREAM_BYTES: usize = 1 << 30;
const MOST_ADDED_MIB: f64 = 4.0;
/// The client stops reading for this long, so that only back-pressure keeps the relay small.
const STALL: Duration = Duration::from_secs(1);
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

pub async fn run(program: &Path, report: &mut Report) -> Result<()> {
    let workspace = Workspace::new()?;
    for (http, name) in [(Http::One, "HTTP/1.1"), (Http::Two, "HTTP/2")] {
        let gateway = Gateway::start(0, Some(workspace.acceptor(http)), echo)?;
        let settings = format!(
            "limits: {{ max_request_body: 2GiB, max_response_body: 2GiB }}
routes: [{{ path: /, gateway: 'https://127.0.0.1:{}/', tls: {{ ca_file: ca.pem }} }}]",
            gateway.port
        );
        let relay = Relay::start(program, &workspace, &settings).await?;
        let connection = relay.endpoint(http, true).connect().await?;
        // A small request first, so that code and connections are not put down to the stream.
        let head = connection.post("/", CHUNKED_REQUEST_TYPE);
        connection.echo(head, NOISE.slice(..1024)).await?;

        relay.process.reset_peak()?;
        let before = relay.resident_mib()?;
        send_and_check(&connection).await?;
        let added = relay.process.peak_resident_kib()? / 1024.0 - before;
        let what = format!("MiB added at the peak, {name} and TLS on both legs");
        report.at_most(&what, added, MOST_ADDED_MIB);
    }
    Ok(())
}

async fn echo(request: Request<Incoming>) -> Answer {
    let body = request.into_body().map_err(io::Error::other);
    answer(CHUNKED_RESPONSE_TYPE, body.boxed_unsync())
}

async fn send_and_check(connection: &Connection) -> Result<()> {
    let pieces = (0..STREAM_BYTES / NOISE.len()).map(|_| Ok(NOISE.clone()));
    let head = connection.post("/", CHUNKED_REQUEST_TYPE);
    let request = head.body(streamed(stream::iter(pieces)))?;
    let (head, mut body) = connection.send(request).await?.into_parts();
    ensure!(head.status == StatusCode::OK, "answered with {head:?}");
    sleep(STALL).await;
    // Twice over, so that a piece that spans a repeat is still one slice.
    let expected = NOISE.repeat(2);
    let mut received = 0;
    while let Some(frame) =
        timeout(SILENCE_LIMIT, body.frame()).await.context("the stream stalled")?
    {
        let piece = frame?.into_data().unwrap_or_default();
        let is_right = expected[received % NOISE.len()..].starts_with(&piece);
        ensure!(is_right, "the stream is wrong after {received} bytes");
        received += piece.len();
    }
    ensure!(received == STREAM_BYTES, "{received} bytes came back");
    Ok(())
}
