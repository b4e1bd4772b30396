//! Prometheus metrics. A label is a constant, a status code or a name from the config.

use std::{
    ops::Range,
    sync::LazyLock,
    time::{SystemTime, UNIX_EPOCH},
};

use prometheus_client::{
    encoding::{EncodeLabelSet, prometheus_text, text},
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram, info::Info},
    registry::{Metric, Registry},
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    pub requests: Family<RequestLabels, Counter>,
    pub errors: Family<Labels<2>, Counter>,
    pub rate_limited: Family<Labels<2>, Counter>,
    pub response_head: Family<Labels<1>, Histogram>,
    pub body_bytes: Family<Labels<2>, Counter>,
    pub in_flight: Family<Labels<1>, Gauge>,
    pub retries: Counter,
    pub client_connections: Gauge,
    pub max_client_connections: Gauge,
    pub connections_refused: Family<[(&'static str, &'static str); 1], Counter>,
    pub gateway_connections: Gauge,
    pub tracked_clients: Gauge,
    pub memory_held: Gauge,
    pub memory_budget: Gauge,
    pub memory_cuts: Counter,
    pub log_lines_dropped: Counter,
    pub reloads: Family<[(&'static str, &'static str); 1], Counter>,
    pub last_reload_successful: Gauge,
    certificate_not_before: Family<Labels<1>, Gauge>,
    certificate_expiry: Family<Labels<1>, Gauge>,
    /// A family with no labels, so that it is absent without Redis.
    pub redis_up: Family<Labels<0>, Gauge>,
    pub redis_failures: Counter,
    registry: Registry,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct RequestLabels {
    pub route: String,
    pub status: String,
    pub source: &'static str,
}

/// Holds a gauge one higher for as long as it lives.
pub struct GaugeGuard(&'static Gauge);

impl Metrics {
    fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("oblivious_relay");
        registry.register(
            "build",
            "The running version",
            Info::new([("version", env!("CARGO_PKG_VERSION"))]),
        );
        let response_head = Family::<_, Histogram>::new_with_constructor(|| {
            Histogram::new([0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 60.0, 180.0])
        });
        registry.register(
            "response_head_seconds",
            "Time until the gateway's answer began",
            response_head.clone(),
        );
        let to = &mut registry;
        let metrics = Self {
            requests: add(to, "requests", "Finished requests, by who made the answer"),
            errors: add(to, "errors", "Requests that were refused, failed or were cut short"),
            rate_limited: add(to, "rate_limited", "Requests refused by a rate limit"),
            response_head,
            body_bytes: add(to, "body_bytes", "Body bytes of finished requests"),
            in_flight: add(to, "in_flight", "Requests and tunnels under way"),
            retries: add(
                to,
                "retries",
                "Requests sent again on proof that they were not processed",
            ),
            client_connections: add(to, "client_connections", "Open connections from clients"),
            max_client_connections: add(
                to,
                "max_client_connections",
                "The connection limit in force",
            ),
            connections_refused: add(to, "connections_refused", "Connections closed on arrival"),
            gateway_connections: add(to, "gateway_connections", "Open connections to gateways"),
            tracked_clients: add(to, "tracked_clients", "Buckets in the per-client rate limiter"),
            memory_held: add(to, "memory_held_bytes", "Resident memory and socket buffers"),
            memory_budget: add(to, "memory_budget_bytes", "limits.max_memory"),
            memory_cuts: add(
                to,
                "memory_cuts",
                "Unfinished requests and large answers cut to stay within it",
            ),
            log_lines_dropped: add(
                to,
                "log_lines_dropped",
                "Lines that standard error did not take",
            ),
            reloads: add(to, "reloads", "Reloads of the config"),
            last_reload_successful: add(
                to,
                "last_reload_successful",
                "0 while the config on disk is bad",
            ),
            certificate_expiry: add(
                to,
                "certificate_expiry_timestamp_seconds",
                "When each certificate expires",
            ),
            certificate_not_before: add(
                to,
                "certificate_not_before_timestamp_seconds",
                "When each certificate became valid",
            ),
            redis_up: add(to, "redis_up", "1 while limits are shared through Redis"),
            redis_failures: add(to, "redis_failures", "Times that Redis was slow or gone"),
            registry,
        };
        metrics.last_reload_successful.set(1);
        // Series that alerts take rates of start at zero, or their first event would be missed.
        for result in ["success", "failure"] {
            metrics.reloads.get_or_create_owned(&[("result", result)]);
        }
        for reason in
            ["max_connections", "max_connections_per_client", "max_memory", "proxy_protocol"]
        {
            metrics.connections_refused.get_or_create_owned(&[("reason", reason)]);
        }
        metrics
    }

    /// The media type, and the page.
    pub fn encode(&self, as_open_metrics: bool) -> (&'static str, String) {
        let mut page = String::new();
        // Writing to a string cannot fail.
        let (media_type, _) = match as_open_metrics {
            true => (OPEN_METRICS, text::encode(&mut page, &self.registry)),
            false => {
                (prometheus_text::CONTENT_TYPE, prometheus_text::encode(&mut page, &self.registry))
            }
        };
        (media_type, page)
    }

    /// Replaces the whole set, so that a certificate that is gone raises no alert.
    pub fn set_certificates(&self, validities: impl Iterator<Item = (String, Range<SystemTime>)>) {
        let families = [&self.certificate_not_before, &self.certificate_expiry];
        families.iter().for_each(|family| family.clear());
        for (name, validity) in validities {
            let labels = [("certificate", name.replace(['"', '\\', '\n'], "_"))];
            for (family, time) in families.iter().zip([validity.start, validity.end]) {
                family
                    .get_or_create(&labels)
                    .set(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64);
            }
        }
    }
}

impl GaugeGuard {
    pub fn new(gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}
