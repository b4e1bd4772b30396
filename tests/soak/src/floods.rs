//! The memory that hostile HTTP/2 clients can make the relay hold.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use relay_bench::client::Http;
use relay_bench::gateway::Gateway;
use relay_bench::workspace::Workspace;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Report;
use super::frames::{CONTINUATION, DATA, END_HEADERS, RESET, fields, frame, post, preface};
use super::relay::Relay;

const CONNECTIONS: usize = 200;
const MOST_ADDED_MIB: f64 = 32.0;
/// A relay that stops reading has also bounded its memory.
const PATIENCE: Duration = Duration::from_millis(500);

pub async fn run(program: &Path, report: &mut Report) -> Result<()> {
    let workspace = Workspace::new()?;
    let gateway = Gateway::start(0, None, |_| std::future::pending())?;
    let route = format!("routes: [{{ gateway: 'http://127.0.0.1:{}/x' }}]", gateway.port);
    let resets = (0..10_000).map(|index| 2 * index + 1).flat_map(|stream| {
        let cancel = frame(RESET, 0, stream, &[0, 0, 0, 8]);
        [post("/", stream, END_HEADERS), frame(DATA, 0, stream, b"x"), cancel].concat()
    });
    let endless_head = frame(CONTINUATION, 0, 1, &fields(&[("x", &"y".repeat(99))]).repeat(100));
    let floods = [
        ("10,000 resets", resets.collect()),
        ("10 MB of CONTINUATION", [post("/", 1, 0), endless_head.repeat(1000)].concat()),
    ];
    for (name, flood) in floods {
        let relay = Relay::start(program, &workspace, &format!("{route}\nrate_limit: off")).await?;
        relay.process.reset_peak()?;
        let before = relay.resident_mib()?;
        for _ in 0..CONNECTIONS {
            send(relay.endpoint(Http::Two, false).port, &flood).await?;
        }
        let added = relay.process.peak_resident_kib()? / 1024.0 - before;
        let what = format!("MiB added at the peak, {CONNECTIONS} connections in turn with {name}");
        report.at_most(&what, added, MOST_ADDED_MIB);
    }
    Ok(())
}

async fn send(port: u16, flood: &[u8]) -> Result<()> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.write_all(&preface()).await?;
    // The relay is expected to hang up on this.
    let flooding = async {
        stream.write_all(flood).await?;
        copy(&mut stream, &mut sink()).await
    };
    let _ = timeout(PATIENCE, flooding).await;
    Ok(())
}
