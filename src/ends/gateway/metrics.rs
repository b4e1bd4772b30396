//! What the gateway's admin port says. These are totals: none holds anything of one request.

use std::time::Instant;

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, info::Info},
    registry::Registry,
};
use serde_json::Value;

use super::{noting::JournalHealth, service::Service};
use crate::{server::Monitored, telemetry::MetricsFormat};

/// One label whose value is a constant.
type ConstantLabel = [(&'static str, &'static str); 1];

pub struct Metrics {
    pub journal: JournalHealth,
    opened: Family<ConstantLabel, Counter>,
    refused: Family<ConstantLabel, Counter>,
    info_requests: Counter,
    collected: Counter,
    kept_bytes: Gauge,
    in_flight: Gauge,
    mint_up: Gauge,
    key_created: Gauge,
    registry: Registry,
}

impl Metrics {
    pub fn new() -> Self {
        let mut metrics = Self {
            journal: JournalHealth::default(),
            opened: Family::default(),
            refused: Family::default(),
            info_requests: Counter::default(),
            collected: Counter::default(),
            kept_bytes: Gauge::default(),
            in_flight: Gauge::default(),
            mint_up: Gauge::default(),
            key_created: Gauge::default(),
            registry: Registry::with_prefix("oblivious_relay"),
        };
        let version = Info::new([("version", env!("CARGO_PKG_VERSION"))]);
        metrics.registry.register("build", "The running version", version);

        let own = metrics.registry.sub_registry_with_prefix("gateway");
        own.register("opened", "Sealed requests, by their result", metrics.opened.clone());
        own.register("refused", "Requests refused unsealed, by cause", metrics.refused.clone());
        own.register("info_requests", "Plain requests for the info", metrics.info_requests.clone());
        own.register("collected", "Copies that got a kept answer", metrics.collected.clone());
        own.register("kept_bytes", "Room taken by kept answers", metrics.kept_bytes.clone());
        own.register("in_flight", "Requests at the mint", metrics.in_flight.clone());
        own.register("mint_up", "1 if the mint gave the latest answer", metrics.mint_up.clone());
        own.register(
            "key_created_timestamp_seconds",
            "When the newest key was made",
            metrics.key_created.clone(),
        );
        metrics
    }

    pub fn count_sealed(&self, result: &'static str) {
        self.opened.get_or_create(&[("result", result)]).inc();
    }

    pub fn count_refused(&self, cause: &'static str) {
        self.refused.get_or_create(&[("cause", cause)]).inc();
    }

    pub fn count_collected(&self) {
        self.collected.inc();
    }

    pub fn count_info(&self) {
        self.info_requests.inc();
    }
}

impl Monitored for Service {
    fn why_not_ready(&self) -> Option<&'static str> {
        if self.admission.is_closed() {
            Some("shutting down")
        } else if self.metrics.journal.is_failing() {
            Some("unable to note requests on disk")
        } else {
            None
        }
    }

    fn metrics(&self, format: MetricsFormat) -> String {
        let metrics = &self.metrics;
        metrics.in_flight.set(self.turns.in_flight() as i64);
        metrics.kept_bytes.set(self.kept.bytes() as i64);
        metrics.mint_up.set(self.mint.is_up().into());
        metrics.key_created.set(self.state.keys.newest_created() as i64);
        format.encode(&metrics.registry)
    }

    fn health_reports(&self) -> Vec<Value> {
        let now = Instant::now();
        vec![
            self.mint.health.report("mint", now),
            self.metrics.journal.writes.report("journal", now),
        ]
    }
}
