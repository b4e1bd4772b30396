//! The course of one scene.
//!
//! There are two acts. In each, busy clients run throughout. Payments arrive and are held, the
//! abusers come, newcomers try their luck, the payments are answered all at once, and only then do
//! the abusers leave. A quiet time follows each act, and what the relay holds after the second is
//! compared with what it held after the first. Some scenes end with a restart of the relay.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;
use tokio::try_join;
use tokio_util::sync::CancellationToken;

use super::abusers::{self, Wave};
use super::footprint::{Peak, Remains};
use super::newcomers::Newcomers;
use super::payments::Payments;
use super::rules::{Disturbance, Timeline};
use super::scene::Scene;
use super::stage::Stage;
use super::traffic::Traffic;
use super::upsets::{Targets, Upsets};

/// Longer than the relay keeps an idle HTTP/1.1 gateway connection, but for the few that it may.
const QUIET_TIME: Duration = Duration::from_secs(6);
/// The relay cuts at three quarters, so a sample mostly finds a little less.
const NEARLY_FULL: f64 = 0.7;
const AROUND_SAMPLE: Duration = Duration::from_millis(500);
/// For clients, and the balancer, to find that their connections led to the old process.
const RESTART_GRACE: Duration = Duration::from_secs(1);

/// What was seen in a scene, besides the ledger's and the crowd's records.
#[derive(Default)]
pub struct Observations {
    pub timeline: Timeline,
    pub peak: Peak,
    pub upsets: Upsets,
    pub newcomers: Newcomers,
    /// For each act.
    pub payments_delivered: Vec<usize>,
    pub abusers_connected: usize,
    pub nearly_full_samples: usize,
}

/// Goes on until the scene has sent `requests`, and for at least as long as the abuse takes.
pub async fn act(stage: &mut Stage<'_>, requests: u64, seen: &mut Observations) -> Result<Remains> {
    let Stage { relay, routes, gateways, crowd, .. } = stage;
    let ledger = &crowd.ledger;
    let scene = &ledger.scene;
    let playing = async {
        let traffic = Traffic::start(crowd);
        ledger.hold();
        let payments = Payments::start(crowd, scene.payments).await;
        seen.payments_delivered.push(payments.delivered);

        let end = CancellationToken::new();
        let abusing = async {
            let wave = Wave::start(relay, ledger);
            sleep(abusers::ARRIVAL_TIME).await;
            seen.newcomers.visit(crowd).await;
            ledger.release();
            payments.finish().await;
            seen.abusers_connected += wave.connections();
            drop(wave);
            while crowd.sent.load(Relaxed) < requests {
                sleep(Duration::from_millis(50)).await;
            }
            end.cancel();
            Ok(())
        };
        let targets = Targets { scene, relay, routes, gateways, timeline: &mut seen.timeline };
        try_join!(abusing, seen.upsets.run_until(&end, targets))?;
        traffic.stop().await;
        Ok(())
    };
    let ((), peak) = Peak::during(relay, routes, playing).await?;
    seen.note_memory(scene, peak);
    sleep(QUIET_TIME).await;
    Remains::measure(relay, routes).await
}

/// The drain runs out while payments wait and abusers press. Then a new process must serve.
pub async fn restart_relay(
    stage: &mut Stage<'_>,
    program: &Path,
    seen: &mut Observations,
) -> Result<()> {
    let Stage { relay, routes, crowd, .. } = stage;
    let ledger = &crowd.ledger;
    let traffic = Traffic::start(crowd);
    let draining = async {
        ledger.hold();
        let payments = Payments::start(crowd, ledger.scene.payments).await;
        let _wave = Wave::start(relay, ledger);
        sleep(abusers::ARRIVAL_TIME).await;
        let signalled = Instant::now();
        relay.terminate().await?;
        payments.finish().await;
        ledger.release();
        Ok(signalled)
    };
    let (signalled, peak) = Peak::during(relay, routes, draining).await?;
    seen.note_memory(&ledger.scene, peak);

    relay.start_again(program).await?;
    seen.timeline.add(Disturbance::RelayRestart, signalled, Instant::now() + RESTART_GRACE);
    seen.newcomers.visit(crowd).await;
    traffic.stop().await;
    Ok(())
}

impl Observations {
    /// Whether the relay had reason to cut is judged from outside, and not on its own word.
    fn note_memory(&mut self, scene: &Scene, peak: Peak) {
        for (at, mib) in &peak.samples {
            if *mib >= NEARLY_FULL * scene.max_memory_mib as f64 {
                self.nearly_full_samples += 1;
                let (from, until) = (*at - AROUND_SAMPLE, *at + AROUND_SAMPLE);
                self.timeline.add(Disturbance::MemoryNearlyFull, from, until);
            }
        }
        self.peak.include(peak);
    }
}
