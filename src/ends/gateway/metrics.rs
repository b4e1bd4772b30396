//! What the gateway's admin port says. These are totals: none holds anything of one request.

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, info::Info},
    registry::Registry,
};

use super::journal_health::JournalHealth;
use crate::telemetry::MetricsFormat;

/// One label whose value is a constant.
type ConstantLabel = [(&'static str, &'static str); 1];

pub struct Metrics {
    pub journal: JournalHealth,
    opened: Family<ConstantLabel, Counter>,
    refused: Family<ConstantLabel, Counter>,
    info_requests: Counter,
    collected: Counter,
    pub kept_bytes: Gauge,
    pub in_flight: Gauge,
    pub mint_up: Gauge,
    pub key_created: Gauge,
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

    pub fn encode(&self, format: MetricsFormat) -> String {
        format.encode(&self.registry)
    }
}
