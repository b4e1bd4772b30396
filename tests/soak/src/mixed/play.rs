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
use super::ledger::Ledger;
use super::message::SMALL_BODY;
use super::newcomers::Newcomers;
use super::payments::Payments;
use super::rules::{Disturbance, Timeline};
use super::stage::Stage;
use super::traffic::Traffic;
use super::upsets::{Targets, Upsets};

/// Longer than the relay keeps an idle HTTP/1.1 gateway connection, but for the few that it may.
const QUIET_TIME: Duration = Duration::from_secs(6);
/// For the relay to notice that the abusers have gone, and to give their memory back.
const RECOVERY_TIME: Duration = Duration::from_secs(2);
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
    pub pressed_acts: usize,
}

/// Goes on until the scene has sent `requests`, and for at least as long as the abuse takes.
pub async fn act(stage: &mut Stage<'_>, requests: u64, seen: &mut Observations) -> Result<Remains> {
    let Stage { relay, routes, gateways, crowd, .. } = stage;
    let ledger = &crowd.ledger;
    let scene = &ledger.scene;
    let started = Instant::now();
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
            let abusers_left = Instant::now();
            while crowd.sent.load(Relaxed) < requests {
                sleep(Duration::from_millis(50)).await;
            }
            end.cancel();
            Ok(abusers_left)
        };
        let targets = Targets { scene, relay, routes, gateways, timeline: &mut seen.timeline };
        let (abusers_left, ()) = try_join!(abusing, seen.upsets.run_until(&end, targets))?;
        traffic.stop().await;
        Ok(abusers_left)
    };
    let (abusers_left, peak) = Peak::during(relay, routes, playing).await?;
    seen.note_memory(ledger, peak, started, abusers_left + RECOVERY_TIME);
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
    let started = Instant::now();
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
    seen.note_memory(ledger, peak, started, Instant::now());

    relay.start_again(program).await?;
    seen.timeline.add(Disturbance::RelayRestart, signalled, Instant::now() + RESTART_GRACE);
    seen.newcomers.visit(crowd).await;
    traffic.stop().await;
    Ok(())
}

impl Observations {
    fn note_memory(&mut self, ledger: &Ledger, peak: Peak, started: Instant, ended: Instant) {
        self.peak.include(peak);
        if is_pressed(ledger, peak) {
            self.pressed_acts += 1;
            self.timeline.add(Disturbance::MemoryPressure, started, ended);
        }
    }
}

/// Whether the relay had reason to give anything up. It is judged from outside, and not on the
/// relay's word. Payments that must fit are no reason by themselves. Beyond those, the memory in
/// use, with room for a small answer to each waiting request, must reach half of the limit.
fn is_pressed(ledger: &Ledger, peak: Peak) -> bool {
    let scene = &ledger.scene;
    if scene.abuses.is_empty() && scene.payments == scene.payments_owed() {
        return false;
    }
    let answers_mib = ledger.lingering.load(Relaxed) as f64 * SMALL_BODY as f64 / 1024.0 / 1024.0;
    peak.total.max(peak.resident) + answers_mib >= scene.max_memory_mib as f64 / 2.0
}
