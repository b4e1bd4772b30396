//! Reloads of the config and restarts of a gateway, for scenes that have them.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::gateways::{HonestGateway, Route};
use super::rules::{Disturbance, Timeline};
use super::scene::Scene;
use super::stage::settings;
use crate::relay::Relay;

const BETWEEN_UPSETS: Duration = Duration::from_millis(500);
const TURNS_PER_RESTART: u64 = 4;
/// For the relay to notice that its connections to the old gateway are gone.
const RESTART_GRACE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Upsets {
    turns: u64,
    pub reloads: u64,
    pub restarts: u64,
}

/// What the upsets act on.
pub struct Targets<'a> {
    pub scene: &'a Scene,
    pub relay: &'a Relay<'a>,
    pub routes: &'a [Route],
    pub gateways: &'a mut [HonestGateway],
    pub timeline: &'a mut Timeline,
}

impl Upsets {
    /// One at a time, so that a restart cannot excuse a request that a reload dropped.
    pub async fn run_until(&mut self, end: &CancellationToken, targets: Targets<'_>) -> Result<()> {
        let Targets { scene, relay, routes, gateways, timeline } = targets;
        while timeout(BETWEEN_UPSETS, end.cancelled()).await.is_err() {
            self.turns += 1;
            if let Some(route) = scene.restarting_gateway
                && self.turns.is_multiple_of(TURNS_PER_RESTART)
            {
                let started = Instant::now();
                self.restart(&mut gateways[route]).await?;
                timeline.add(Disturbance::GatewayRestart { route }, started, Instant::now());
            } else if scene.reloads {
                self.reloads += 1;
                relay.reload(&settings(scene, routes, self.reloads)).await?;
            }
        }
        Ok(())
    }

    /// Every second one is graceful, and the others are crashes.
    async fn restart(&mut self, gateway: &mut HonestGateway) -> Result<()> {
        self.restarts += 1;
        if self.restarts.is_multiple_of(2) {
            gateway.drain().await;
        }
        gateway.restart().await?;
        sleep(RESTART_GRACE).await;
        Ok(())
    }
}
