//! Mixed requests, while the gateways restart, the config reloads and abusers come in waves.

mod abusers;
mod footprint;
mod gateways;
mod message;
mod traffic;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::abusers::LargeAnswers;
use self::footprint::socket_mib;
use self::gateways::Gateways;
use self::traffic::{Tally, send_until};
use super::Report;
use super::relay::Relay;
use crate::client::Http;
use crate::workspace::Workspace;

const CLIENTS_OF_EACH_KIND: usize = 8;
const RELOADS_PER_RESTART: u64 = 3;
/// For the relay to notice that its connections to the old gateways are gone.
const RESTART_GRACE: Duration = Duration::from_millis(200);
/// Longer than the relay keeps an idle HTTP/1.1 gateway connection.
const QUIET_TIME: Duration = Duration::from_secs(6);
/// Room for what a busy moment leaves behind: a pooled connection more, pages in the allocator.
const DESCRIPTOR_SLACK: usize = 4;
const MEMORY_SLACK_MIB: f64 = 8.0;
const MAX_MEMORY_MIB: f64 = 128.0;
const BETWEEN_WAVES: Duration = Duration::from_secs(60);
const BETWEEN_SAMPLES: Duration = Duration::from_millis(100);

pub async fn run(program: &Path, requests: u64, report: &mut Report) -> Result<()> {
    let workspace = Workspace::new()?;
    let gateways = Gateways::start(requests, &workspace).await?;
    let large = LargeAnswers::start(&workspace)?;
    let mut soak = Soak {
        relay: Relay::start(program, &workspace, &settings(&gateways, &large, 0)).await?,
        gateways,
        large,
        next_wave: Instant::now(),
        waves: 0,
        peak_mib: 0.0,
        tally: Arc::default(),
        requests_between_upsets: (requests / 80).max(2_000),
        restarts: 0,
        reloads: 0,
    };
    let (early_descriptors, early_mib) = soak.run_until(requests / 5).await?;
    let (descriptors, mib) = soak.run_until(requests).await?;

    let (tally, ledger) = (&soak.tally, &soak.gateways.ledger);
    let count = |counter: &AtomicU64| counter.load(Relaxed);
    report.note("Requests", count(&tally.sent));
    report.at_least("Gateway restarts", soak.restarts, 1);
    report.at_least("Config reloads", soak.reloads, 1);
    report.at_least("Answered intact", count(&tally.intact), requests * 8 / 10);
    report.note("Cut off on purpose", count(&tally.failed_by_fault));
    report.note("Failed in a restart", count(&tally.failed_by_restart));
    report.at_least("Seen as cut short by a gateway", count(&ledger.cut), 1);
    for (what, counter) in [
        ("Failed for no such cause", &tally.failed_without_cause),
        ("Duplicate deliveries", &ledger.duplicates),
        ("Wrong requests", &ledger.wrong),
        ("Falsely complete requests", &ledger.falsely_complete),
        ("Wrong responses", &tally.wrong),
        ("Falsely complete responses", &tally.falsely_complete),
    ] {
        report.at_most(what, count(counter), 0);
    }
    report.at_least("Waves of abusers", soak.waves, 1);
    report.at_least(
        "Cut for memory",
        soak.relay.metric("oblivious_relay_memory_cuts_total").await? as u64,
        1,
    );
    report.at_most(
        "MiB resident at the peak",
        soak.relay.process.peak_resident_kib()? / 1024.0,
        MAX_MEMORY_MIB,
    );
    report.at_most("MiB resident and in sockets at the peak", soak.peak_mib, MAX_MEMORY_MIB);
    report.note("Descriptors after a fifth", early_descriptors);
    let most_descriptors = early_descriptors + DESCRIPTOR_SLACK;
    report.at_most("Descriptors at the end", descriptors, most_descriptors);
    report.note("MiB resident after a fifth", early_mib);
    report.at_most("MiB resident at the end", mib, early_mib + MEMORY_SLACK_MIB);
    Ok(())
}

fn settings(gateways: &Gateways, large: &LargeAnswers, generation: u64) -> String {
    let routes = gateways.routes(generation) + &large.routes();
    let limits = format!("limits: {{ max_memory: {MAX_MEMORY_MIB}MiB }}");
    format!("{limits}\nrate_limit: {{ per_client: {{ rate: 10000000/s }} }}\n{routes}")
}

struct Soak<'a> {
    relay: Relay<'a>,
    gateways: Gateways<'a>,
    large: LargeAnswers,
    next_wave: Instant,
    waves: u64,
    /// Resident and in sockets, at one moment.
    peak_mib: f64,
    tally: Arc<Tally>,
    requests_between_upsets: u64,
    restarts: u64,
    reloads: u64,
}

impl Soak<'_> {
    /// Returns the relay's descriptors and resident MiB once the clients have left.
    async fn run_until(&mut self, limit: u64) -> Result<(usize, f64)> {
        let mut clients = JoinSet::new();
        for http in [Http::One, Http::Two] {
            for is_tls in [true, false].repeat(CLIENTS_OF_EACH_KIND) {
                let endpoint = self.relay.endpoint(http, is_tls);
                // From one address they would be a single heavy client, and be cut as one.
                let source = Ipv4Addr::new(127, 1, clients.len() as u8, 1);
                clients.spawn(send_until(limit, source, endpoint, self.tally.clone()));
            }
        }
        let mut wave = JoinSet::new();
        while !clients.is_empty() || !wave.is_empty() {
            if let Some(outcome) = wave.try_join_next() {
                outcome??;
                self.next_wave = Instant::now() + BETWEEN_WAVES;
            }
            if !wave.is_empty() {
                self.sample_memory().await?;
            } else if Instant::now() >= self.next_wave {
                self.waves += 1;
                wave.spawn(abusers::wave(self.relay.endpoint(Http::One, false).port));
            }
            let due = (self.restarts + self.reloads + 1) * self.requests_between_upsets;
            if due < limit && self.tally.sent.load(Relaxed) >= due {
                self.upset().await?;
            }
            sleep(Duration::from_millis(10)).await;
            while let Some(outcome) = clients.try_join_next() {
                let log = || format!("the relay's log:\n{}", self.relay.process.log_tail());
                outcome?.with_context(log)?;
            }
        }
        sleep(QUIET_TIME).await;
        let descriptors = self.relay.process.descriptors()?;
        Ok((descriptors, self.relay.resident_mib()?))
    }

    async fn sample_memory(&mut self) -> Result<()> {
        let gateways = [&self.gateways.ports()[..], &self.large.ports()].concat();
        let sockets = socket_mib(self.relay.listener_ports(), &gateways).await?;
        self.peak_mib = self.peak_mib.max(sockets + self.relay.resident_mib()?);
        sleep(BETWEEN_SAMPLES).await;
        Ok(())
    }

    /// One at a time, so that a restart cannot excuse a request that a reload dropped.
    async fn upset(&mut self) -> Result<()> {
        if self.reloads < self.restarts * RELOADS_PER_RESTART {
            self.reloads += 1;
            let settings = settings(&self.gateways, &self.large, self.reloads);
            return self.relay.reload(&settings).await;
        }
        self.restarts += 1;
        self.tally.restart_edges.fetch_add(1, Relaxed);
        let gracefully = self.restarts.is_multiple_of(2);
        self.gateways.restart(gracefully).await?;
        sleep(RESTART_GRACE).await;
        self.tally.restart_edges.fetch_add(1, Relaxed);
        Ok(())
    }
}
