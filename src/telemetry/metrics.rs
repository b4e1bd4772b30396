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

/// `N` labels, each a name and a value.
type Labels<const N: usize> = [(&'static str, String); N];
/// One label whose value is a constant.
type ConstantLabel = [(&'static str, &'static str); 1];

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
    pub connections_refused: Family<ConstantLabel, Counter>,
    pub gateway_connections: Gauge,
    pub tracked_clients: Gauge,
    pub memory_held: Gauge,
    pub memory_budget: Gauge,
    pub memory_cuts: Counter,
    pub log_lines_dropped: Counter,
    pub reloads: Family<ConstantLabel, Counter>,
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
pub struct GaugeGuard {
    gauge: &'static Gauge,
}

/// The two text formats that scrapers read.
#[derive(Clone, Copy)]
pub enum MetricsFormat {
    Prometheus,
    OpenMetrics,
}

/// When a certificate is valid.
pub struct Validity {
    /// Whose certificate it is, as in `listener [::]:443`.
    pub label: String,
    pub period: Range<SystemTime>,
}

impl Metrics {
    fn new() -> Self {
        let metrics = Self::register_all();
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

    /// The table of every metric, in the order of the page.
    #[expect(clippy::too_many_lines, reason = "a plain table")]
    fn register_all() -> Self {
        let mut registry = Registry::with_prefix("oblivious_relay");
        let version = Info::new([("version", env!("CARGO_PKG_VERSION"))]);
        registry.register("build", "The running version", version);
        let response_head = Family::<_, Histogram>::new_with_constructor(|| {
            Histogram::new([0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 60.0, 180.0])
        });
        registry.register(
            "response_head_seconds",
            "Time until the gateway's answer began",
            response_head.clone(),
        );
        let to = &mut registry;
        Self {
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
                "Unfinished heads and large transfers cut to stay within it",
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
        }
    }

    pub fn encode(&self, format: MetricsFormat) -> String {
        format.encode(&self.registry)
    }

    /// Replaces the whole set, so that a certificate that is gone raises no alert.
    pub fn set_certificates(&self, validities: impl Iterator<Item = Validity>) {
        self.certificate_not_before.clear();
        self.certificate_expiry.clear();
        for Validity { label, period } in validities {
            let labels = [("certificate", label.replace(['"', '\\', '\n'], "_"))];
            self.certificate_not_before.get_or_create(&labels).set(unix_seconds(period.start));
            self.certificate_expiry.get_or_create(&labels).set(unix_seconds(period.end));
        }
    }
}

impl MetricsFormat {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Prometheus => prometheus_text::CONTENT_TYPE,
            Self::OpenMetrics => OPEN_METRICS,
        }
    }

    pub fn encode(self, registry: &Registry) -> String {
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = match self {
            Self::Prometheus => prometheus_text::encode(&mut page, registry),
            Self::OpenMetrics => text::encode(&mut page, registry),
        };
        page
    }
}

impl GaugeGuard {
    pub fn new(gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self { gauge }
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.gauge.dec();
    }
}

/// Registers a new metric, and gives a handle to it.
fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64
}
