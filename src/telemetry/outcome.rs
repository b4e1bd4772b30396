//! All that is recorded of a request: its route, status, cause of failure, sizes and time.
//!
//! Each request carries one [`Outcome`], which is filled in on the way and writes the metrics and
//! log lines when it is dropped. It has no field that could hold an address, or any text that a
//! client sent, which is how promise 3 is kept here.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use http::StatusCode;
use prometheus_client::metrics::{counter::Counter, gauge::Gauge, histogram::Histogram};

use super::{
    health::{Blame, Health, Shape},
    log::Throttle,
    metrics::{METRICS, RequestLabels},
    unsealed::{AnswerHead, CredentialOwner, Unsealed, Verdict},
};
use crate::failure::{Failure, RateScope};

/// The route labels in logs and metrics that belong to no configured route.
pub const DISCOVERED_ROUTE: &str = "discovered";
pub const NO_ROUTE: &str = "none";

/// What became of one request. It is recorded when dropped, so a request counts once however it
/// ends.
pub struct Outcome {
    route: Arc<RouteTelemetry>,
    is_in_flight: bool,
    /// Whether it is a sealed request for the gateway, and not for keys or a tunnel.
    pub is_forwarded: bool,
    /// The status of the answer; `None` if the client left before there was one.
    status: Option<StatusCode>,
    /// `None` if the answer is not the gateway's.
    gateway_answer: Option<GatewayAnswer>,
    pub failure: Option<Failure>,
    /// What the request was like, and whose credentials it had. Only a failure needs these.
    pub shape: Shape,
    pub credentials: CredentialOwner,
    /// Whether the client went away in the middle of the answer.
    pub client_left: bool,
    pub request_bytes: u64,
    pub response_bytes: u64,
}

#[derive(Clone, Copy)]
struct GatewayAnswer {
    head: AnswerHead,
    /// How long the gateway took to begin it.
    took: Duration,
}

/// Where one route's outcomes go.
pub struct RouteTelemetry {
    name: String,
    /// Looked up on first use, so that an unused route adds nothing to the metrics page.
    series: OnceLock<Series>,
    pub health: Arc<Health>,
    warnings: Throttle,
    unsealed_warnings: Throttle,
}

/// The metrics that nearly every request touches, kept at hand to save looking them up.
struct Series {
    /// Requests that the gateway answered with 200.
    passed_ok: Counter,
    response_head: Histogram,
    request_bytes: Counter,
    response_bytes: Counter,
    in_flight: Gauge,
}

impl Outcome {
    pub fn new(route: &Arc<RouteTelemetry>) -> Self {
        Self {
            route: route.clone(),
            is_in_flight: false,
            is_forwarded: false,
            status: None,
            gateway_answer: None,
            failure: None,
            shape: Shape::Other,
            credentials: CredentialOwner::None,
            client_left: false,
            request_bytes: 0,
            response_bytes: 0,
        }
    }

    /// Counts the request as in flight until it is dropped.
    pub fn enter_flight(&mut self) {
        self.route.series().in_flight.inc();
        self.is_in_flight = true;
    }

    pub fn answered_by_relay(&mut self, status: StatusCode) {
        self.status = Some(status);
    }

    pub fn answered_by_gateway(&mut self, head: AnswerHead, took: Duration) {
        self.status = Some(head.status);
        self.gateway_answer = Some(GatewayAnswer { head, took });
    }

    /// Who made the answer, as a label.
    fn source(&self) -> &'static str {
        if self.gateway_answer.is_some() { "gateway" } else { "relay" }
    }

    /// Records what a forwarded request shows of its route.
    fn judge_exchange(&self) {
        if let Some(GatewayAnswer { head, .. }) = self.gateway_answer {
            let is_whole = self.failure.is_none() && !self.client_left;
            match head.judge(is_whole.then_some(self.response_bytes), self.credentials) {
                Verdict::Works if self.failure.is_none() => {
                    self.route.health.record_success();
                    return;
                }
                Verdict::Works | Verdict::SaysNothing => {}
                Verdict::Fails(unsealed) => {
                    self.route.record_unsealed(unsealed, head.status, self.shape);
                }
            }
        }
        let is_clients_fault = self.failure.is_some_and(|failure| Blame::of(failure).is_none());
        if !is_clients_fault && self.route.is_configured() {
            self.route.health.record_miss();
        }
    }
}

impl Drop for Outcome {
    fn drop(&mut self) {
        let route = &*self.route;
        if self.is_in_flight {
            let series = route.series();
            series.in_flight.dec();
            series.request_bytes.inc_by(self.request_bytes);
            series.response_bytes.inc_by(self.response_bytes);
        }

        if let Some(GatewayAnswer { took, .. }) = self.gateway_answer {
            route.series().response_head.observe(took.as_secs_f64());
        }
        if self.is_forwarded {
            self.judge_exchange();
        }

        if let Some(failure) = self.failure {
            route.record_failure(failure, self.shape);
        } else if self.client_left || self.status.is_none() {
            route.count_error("client_gone");
        }

        let source = self.source();
        if self.gateway_answer.is_some() && self.status == Some(StatusCode::OK) {
            route.series().passed_ok.inc();
        } else {
            route.requests(self.status, source).inc();
        }
        tracing::debug!(
            route = route.name,
            status = self.status.map(|status| status.as_u16()),
            source,
            cause = self.failure.map(|failure| failure.describe().label),
            "request finished"
        );
    }
}

impl RouteTelemetry {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            series: OnceLock::new(),
            health: Health::of_route(name),
            warnings: Throttle::default(),
            unsealed_warnings: Throttle::default(),
        })
    }

    fn series(&self) -> &Series {
        self.series.get_or_init(|| {
            let route = || ("route", self.name.clone());
            let bytes = |direction: &str| {
                METRICS.body_bytes.get_or_create_owned(&[route(), ("direction", direction.into())])
            };
            Series {
                passed_ok: self.requests(Some(StatusCode::OK), "gateway"),
                response_head: METRICS.response_head.get_or_create_owned(&[route()]),
                request_bytes: bytes("request"),
                response_bytes: bytes("response"),
                in_flight: METRICS.in_flight.get_or_create_owned(&[route()]),
            }
        })
    }

    fn requests(&self, status: Option<StatusCode>, source: &'static str) -> Counter {
        let status = status.as_ref().map_or("none", StatusCode::as_str).to_owned();
        let labels = RequestLabels { route: self.name.clone(), status, source };
        METRICS.requests.get_or_create_owned(&labels)
    }

    fn count_error(&self, cause: &'static str) {
        let labels = [("route", self.name.clone()), ("cause", cause.into())];
        METRICS.errors.get_or_create(&labels).inc();
    }

    fn count_rate_limited(&self, scope: RateScope) {
        let limit = match scope {
            RateScope::PerClient => "per_client",
            RateScope::PerRoute => "per_route",
        };
        let labels = [("route", self.name.clone()), ("limit", limit.into())];
        METRICS.rate_limited.get_or_create(&labels).inc();
    }

    /// Anybody can name a broken gateway to discovery, so its failures say nothing of the relay.
    fn is_configured(&self) -> bool {
        self.name != DISCOVERED_ROUTE
    }

    fn record_unsealed(&self, unsealed: Unsealed, status: StatusCode, shape: Shape) {
        let diagnosis = unsealed.diagnosis(status);
        self.count_error(diagnosis.cause);
        if !self.is_configured() {
            return;
        }
        if let Some(requests) = self.unsealed_warnings.admit() {
            tracing::warn!(
                route = self.name,
                cause = diagnosis.cause,
                status = status.as_u16(),
                requests,
                fix = diagnosis.fix,
                "{}",
                diagnosis.what
            );
        }
        self.health.record_failure(diagnosis, unsealed.blame(), shape, Instant::now());
    }

    fn record_failure(&self, failure: Failure, shape: Shape) {
        let description = failure.describe();
        self.count_error(description.label);
        if let Failure::RateLimited { limit, .. } = failure {
            self.count_rate_limited(limit);
        }
        if let Some(blame) = Blame::of(failure)
            && self.is_configured()
        {
            self.health.record_failure(failure.into(), blame, shape, Instant::now());
        }
        if description.status.is_server_error()
            && let Some(requests) = self.warnings.admit()
        {
            tracing::warn!(
                route = self.name,
                cause = description.label,
                requests,
                fix = failure.fix(),
                "{failure}"
            );
        }
    }
}
