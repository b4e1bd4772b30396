//! What an admin port's pages come to: the figures, and what is wrong.
//!
//! Counts come from the metrics, which every release has. How the latest requests went comes from
//! `/status`. Without that page, a route is failing only if it has never worked.

use std::{
    collections::BTreeMap,
    time::{SystemTime, UNIX_EPOCH},
};

use serde_json::Value;

use super::pages::{Pages, text};
use crate::telemetry::{DISCOVERED_ROUTE, NO_ROUTE, health::FAILING_AFTER};

const DAY: u64 = 24 * 60 * 60;

pub struct Summary {
    pub version: String,
    /// `None` from a release that does not tell.
    pub uptime_seconds: Option<u64>,
    pub memory_bytes: Option<u64>,
    /// `limits.max_memory`; `None` for a gateway.
    pub max_memory_bytes: Option<u64>,
    /// A relay's routes, or a gateway's mint and journal.
    pub routes: Vec<Route>,
    /// Requests to a relay that named no route.
    pub unrouted: u64,
    /// `None` for a relay.
    pub gateway: Option<GatewayCounts>,
    pub certificates: Vec<Certificate>,
    /// What makes it unhealthy.
    pub problems: Vec<String>,
    /// What needs a look, but stops no request.
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub struct Route {
    pub name: String,
    pub counts: Counts,
    pub is_failing: bool,
    /// Why the relay has no gateway for it just now, with the fix.
    outage: Option<String>,
    /// Whether its latest requests got no sealed answer, which may be the clients' doing.
    pub is_in_doubt: bool,
    pub failures: Vec<RecentFailure>,
}

/// A route's requests since the start.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    /// Those that the gateway answered with 2xx.
    pub relayed: u64,
    pub client_errors: u64,
    pub server_errors: u64,
    /// The 502s and 504s, which say that the gateway was not reached.
    unreached: u64,
    pub in_flight: u64,
}

pub struct RecentFailure {
    pub cause: String,
    pub detail: String,
    pub fix: String,
    pub count: u64,
    pub seconds_ago: u64,
}

pub struct GatewayCounts {
    /// Sealed requests, by their result.
    pub opened: BTreeMap<String, u64>,
    /// Requests that were refused unsealed, by cause.
    pub refused: BTreeMap<String, u64>,
    pub info_requests: u64,
    pub in_flight: u64,
}

pub struct Certificate {
    pub name: String,
    /// Whole days; `None` if it has expired, or was never issued.
    pub days_left: Option<u64>,
}

impl Summary {
    pub fn new(pages: &Pages, now: SystemTime) -> Self {
        let status = pages.status.as_ref().unwrap_or(&Value::Null);
        let mut counts = counts_by_route(pages);
        let unrouted = counts.remove(NO_ROUTE).unwrap_or_default().requests;
        let mut summary = Self {
            version: pages
                .samples("build_info")
                .map(|info| info.label("version"))
                .take(1)
                .collect(),
            uptime_seconds: status["uptime_seconds"].as_u64(),
            memory_bytes: memory_bytes(pages),
            max_memory_bytes: pages.value("memory_budget_bytes"),
            routes: match status["routes"].as_array() {
                Some(reports) => reports.iter().map(|report| Route::new(report, &counts)).collect(),
                None => counts.into_iter().map(Route::from_totals).collect(),
            },
            unrouted,
            gateway: GatewayCounts::new(pages),
            certificates: Vec::new(),
            problems: Vec::new(),
            warnings: Vec::new(),
        };
        summary.judge_routes(pages);
        summary.judge_certificates(
            pages,
            now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        );
        summary.judge_process(pages);
        summary
    }

    pub fn role(&self) -> &'static str {
        if self.gateway.is_some() { "gateway" } else { "relay" }
    }

    fn judge_routes(&mut self, pages: &Pages) {
        for Route { name, outage, .. } in self.routes.iter().filter(|route| route.is_failing) {
            self.problems.push(if let Some(outage) = outage {
                format!("{name}: {outage}")
            } else if pages.status.is_some() {
                format!("{name}: the latest requests all failed")
            } else {
                format!("{name}: no request has been relayed; `check --online` finds the cause")
            });
        }
        for route in self.routes.iter().filter(|route| route.is_in_doubt && !route.is_failing) {
            self.warnings.push(format!(
                "{}: the latest requests got no whole sealed answer. They may have been junk, or \
                 their clients may have left early; `probe` shows whether the route works",
                route.name
            ));
        }
        if pages.status.is_none() {
            self.warnings.push(
                "This version tells only totals since its start, so a route that stopped working \
                 may look healthy. Upgrade it to see recent failures and their fixes"
                    .into(),
            );
        }
    }

    fn judge_certificates(&mut self, pages: &Pages, now: u64) {
        let starts = by_label(pages, "certificate_not_before_timestamp_seconds", "certificate");
        for (name, end) in by_label(pages, "certificate_expiry_timestamp_seconds", "certificate") {
            let left = end.checked_sub(now);
            let start = starts.get(&name).copied().unwrap_or(now);
            let lifetime = end.saturating_sub(start);
            let fix = if name.starts_with("acme ") {
                "the log says why the CA issues none; port 443 must lead to this listener"
            } else {
                "renew its file, which the relay then reloads by itself"
            };
            match left {
                Some(_) if start > now => self.problems.push(format!(
                    "The certificate of {name} is not valid yet; check this machine's clock"
                )),
                None if end == 0 => self.problems.push(format!("{name} has no certificate; {fix}")),
                None => self.problems.push(format!("The certificate of {name} has expired; {fix}")),
                // Renewal is usually due with a third left, so by now it has failed for a while.
                Some(left) if left < (lifetime / 6).min(30 * DAY) => {
                    self.warnings.push(format!("The certificate of {name} expires soon; {fix}"));
                }
                Some(_) => {}
            }
            self.certificates.push(Certificate { name, days_left: left.map(|left| left / DAY) });
        }
    }

    fn judge_process(&mut self, pages: &Pages) {
        if let Some(why) = &pages.why_not_ready {
            self.problems.push(format!("The {} is {why}", self.role()));
        }
        let alarms = [
            (
                "last_reload_successful",
                "The config on disk is bad, so the old one still serves and a restart would fail; \
                 `check` names the mistake",
            ),
            (
                "redis_up",
                "Redis does not answer, so rate limits are not shared; check that it runs",
            ),
            ("gateway_mint_up", "The mint has not answered the gateway's latest request"),
        ];
        for (metric, warning) in alarms {
            if pages.value(metric) == Some(0) {
                self.warnings.push(warning.into());
            }
        }
    }
}

impl Route {
    /// A route that `/status` lists.
    fn new(report: &Value, counts: &BTreeMap<String, Counts>) -> Self {
        let name = text(&report["name"]);
        let listed = report["failures"].as_array().into_iter().flatten();
        let mut failures: Vec<RecentFailure> = listed.map(RecentFailure::new).collect();
        failures.sort_by_key(|failure| failure.seconds_ago);
        let outage = report
            .get("outage")
            .map(|outage| format!("{}; {}", text(&outage["detail"]), text(&outage["fix"])));
        Self {
            counts: counts.get(&name).copied().unwrap_or_default(),
            is_failing: outage.is_some() || number(&report["failures_in_a_row"]) >= FAILING_AFTER,
            outage,
            is_in_doubt: number(&report["misses_in_a_row"]) >= FAILING_AFTER,
            name,
            failures,
        }
    }

    /// A route of which only the metrics tell.
    fn from_totals((name, counts): (String, Counts)) -> Self {
        let has_only_failed = counts.relayed == 0 && counts.unreached >= FAILING_AFTER;
        let is_failing = has_only_failed && name != DISCOVERED_ROUTE;
        Self { name, counts, is_failing, ..Self::default() }
    }
}

impl RecentFailure {
    fn new(listed: &Value) -> Self {
        Self {
            cause: text(&listed["cause"]),
            detail: text(&listed["detail"]),
            fix: text(&listed["fix"]),
            count: number(&listed["count"]),
            seconds_ago: number(&listed["seconds_ago"]),
        }
    }
}

impl GatewayCounts {
    /// `None` if the pages are a relay's.
    fn new(pages: &Pages) -> Option<Self> {
        Some(Self {
            in_flight: pages.value("gateway_in_flight")?,
            opened: by_label(pages, "gateway_opened_total", "result"),
            refused: by_label(pages, "gateway_refused_total", "cause"),
            info_requests: pages.value("gateway_info_requests_total").unwrap_or(0),
        })
    }
}

fn counts_by_route(pages: &Pages) -> BTreeMap<String, Counts> {
    let mut routes: BTreeMap<String, Counts> = BTreeMap::new();
    for sample in pages.samples("requests_total") {
        let counts = routes.entry(sample.label("route").to_owned()).or_default();
        let add_to = |total: &mut u64| *total = total.saturating_add(sample.value);
        add_to(&mut counts.requests);
        let status: u16 = sample.label("status").parse().unwrap_or(0);
        match status {
            200..=299 if sample.label("source") == "gateway" => add_to(&mut counts.relayed),
            400..=499 => add_to(&mut counts.client_errors),
            500..=599 => add_to(&mut counts.server_errors),
            _ => {}
        }
        if matches!(status, 502 | 504) {
            add_to(&mut counts.unreached);
        }
    }
    for (route, in_flight) in by_label(pages, "in_flight", "route") {
        routes.entry(route).or_default().in_flight = in_flight;
    }
    routes
}

/// A release without `/status` gives an estimate under the same name, which leaves most out.
fn memory_bytes(pages: &Pages) -> Option<u64> {
    let status = pages.status.as_ref()?;
    pages.value("memory_held_bytes").or(status["resident_bytes"].as_u64())
}

/// The values of a metric that has one label.
fn by_label(pages: &Pages, metric: &str, label: &str) -> BTreeMap<String, u64> {
    pages.samples(metric).map(|sample| (sample.label(label).to_owned(), sample.value)).collect()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}
