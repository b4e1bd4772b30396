//! What the relay holds: memory as a cgroup counts it, resident and in sockets, and descriptors.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use relay_bench::client::Http;
use tokio::process::Command;
use tokio::time::sleep;

use super::gateways::Route;
use crate::relay::Relay;

const BETWEEN_SAMPLES: Duration = Duration::from_millis(100);
/// The relay may keep this many idle HTTP/1.1 connections to each gateway for over a minute.
const KEPT_PER_GATEWAY: usize = 8;

/// The most memory that was seen in use, in MiB.
#[derive(Default)]
pub struct Peak {
    /// The kernel's own record, which misses nothing between two samples.
    pub resident: f64,
    /// Resident and in sockets, at one moment.
    pub total: f64,
    /// The sockets' part of `total`.
    pub sockets: f64,
    /// Each sample of `total`, and when it was taken.
    pub samples: Vec<(Instant, f64)>,
}

impl Peak {
    /// Takes samples for as long as `work` runs.
    pub async fn during<T>(
        relay: &Relay<'_>,
        routes: &[Route],
        work: impl Future<Output = Result<T>>,
    ) -> Result<(T, Self)> {
        let mut peak = Self::default();
        let outcome = tokio::select! {
            outcome = work => outcome?,
            error = peak.keep_sampling(relay, routes) => return Err(error),
        };
        Ok((outcome, peak))
    }

    pub fn include(&mut self, other: Self) {
        self.resident = self.resident.max(other.resident);
        self.samples.extend(other.samples);
        if other.total > self.total {
            self.total = other.total;
            self.sockets = other.sockets;
        }
    }

    async fn keep_sampling(&mut self, relay: &Relay<'_>, routes: &[Route]) -> anyhow::Error {
        loop {
            let sockets = match socket_mib(relay.listener_ports(), routes).await {
                Ok(sockets) => sockets,
                Err(error) => return error,
            };
            // These fail once the relay has exited, which a restart makes it do.
            if let (Ok(now), Ok(most)) = (relay.resident_mib(), relay.process.peak_resident_kib()) {
                let total = now + sockets;
                let samples = vec![(Instant::now(), total)];
                self.include(Self { resident: most / 1024.0, total, sockets, samples });
            }
            sleep(BETWEEN_SAMPLES).await;
        }
    }
}

/// What the relay still holds when its clients have left.
pub struct Remains {
    pub resident_mib: f64,
    /// All but the idle gateway connections that it may keep.
    pub descriptors: usize,
}

impl Remains {
    pub async fn measure(relay: &Relay<'_>, routes: &[Route]) -> Result<Self> {
        let mut kept = 0;
        for route in routes.iter().filter(|route| route.http == Http::One) {
            let filter = format!("dst 127.0.0.1:{}", route.port);
            let connections = ss(&["state", "established", &filter]).await?.lines().count();
            kept += connections.min(KEPT_PER_GATEWAY);
        }
        let descriptors = relay.process.descriptors()?.saturating_sub(kept);
        Ok(Self { resident_mib: relay.resident_mib()?, descriptors })
    }
}

/// The relay's sockets are those at its listeners' ports, and those that lead to its gateways'.
async fn socket_mib(listeners: &[u16], routes: &[Route]) -> Result<f64> {
    let accepted = listeners.iter().map(|port| format!("src 127.0.0.1:{port}"));
    let dialled = routes.iter().map(|route| format!("dst 127.0.0.1:{}", route.port));
    let filter = accepted.chain(dialled).collect::<Vec<_>>().join(" or ");
    let sockets = ss(&["-m", &filter]).await?;
    // As in skmem:(r0,rb131072,t0,tb87040,f0,w0,o0,bl0,d0): received, reserved and queued.
    let tables = sockets.lines().filter_map(|line| line.split_once("skmem:("));
    let fields = tables.flat_map(|(_, table)| table.split(','));
    let counts = fields.filter_map(|field| field.strip_prefix(['r', 'f', 'w'])?.parse().ok());
    // The reserve can be below zero, which ss prints as nearly 4 GiB.
    let bytes: f64 = counts.map(|count: u32| f64::from(count as i32)).sum();
    Ok(bytes / 1024.0 / 1024.0)
}

/// A line for each TCP socket.
async fn ss(arguments: &[&str]) -> Result<String> {
    let output = Command::new("ss").arg("-tnHO").args(arguments).output().await?;
    ensure!(output.status.success(), "ss failed");
    Ok(String::from_utf8(output.stdout)?)
}
