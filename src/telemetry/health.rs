//! Whether a route's latest requests failed, and why. `status` shows this.
//!
//! A route is failing once [`FAILING_AFTER`] requests in a row have failed by its fault, and until
//! one works. A failure that a client can bring about is listed, but is never part of that row.
//!
//! Some faults cannot be told from junk or from impatient clients. So a second row counts all
//! forwarded requests since the last sealed answer, and a long one is worth a warning.
//!
//! Nothing is kept of a request but the cause of its failure, and causes are constants.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::failure::{Failure, UpstreamError};

pub const FAILING_AFTER: u64 = 3;
/// How long a cause stays listed after it last came up, on a route that works again.
const LISTED_FOR: Duration = Duration::from_secs(3600);
/// The largest request that every gateway and mint should take.
pub const ORDINARY_LENGTH: u64 = 64 * 1024;

#[derive(Default)]
pub struct Health {
    failures_in_a_row: AtomicU64,
    /// Forwarded requests that got no whole sealed answer, whoever is to blame.
    misses_in_a_row: AtomicU64,
    by_cause: Mutex<BTreeMap<&'static str, Listed>>,
}

/// A failure, as an operator is told of it.
pub struct Diagnosis {
    pub cause: &'static str,
    pub what: String,
    pub fix: &'static str,
}

/// Whose fault a failure is.
#[derive(Clone, Copy, PartialEq)]
pub enum Blame {
    /// No client can bring it about.
    Route,
    /// A server may break off on a request that is huge or unfinished, but on no other.
    RouteIfOrdinary,
    /// A client can bring it about, as by a flood.
    Unknown,
}

/// What a request was like when it failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// It was complete, and had no more than [`ORDINARY_LENGTH`] bytes.
    Ordinary,
    Other,
}

struct Listed {
    latest: Diagnosis,
    at: Instant,
    count: u64,
}

impl Health {
    /// The record of the route with this name. Like the route's metrics, it outlasts a reload.
    pub fn of_route(name: &str) -> Arc<Self> {
        static ROUTES: LazyLock<Mutex<HashMap<String, Weak<Health>>>> =
            LazyLock::new(Mutex::default);
        let mut routes = ROUTES.lock();
        if let Some(health) = routes.get(name).and_then(Weak::upgrade) {
            return health;
        }
        let health = Arc::default();
        routes.insert(name.to_owned(), Arc::downgrade(&health));
        health
    }

    pub fn record_success(&self) {
        // Every request comes by here, and the load spares nearly all of them a write.
        for row in [&self.failures_in_a_row, &self.misses_in_a_row] {
            if row.load(Relaxed) != 0 {
                row.store(0, Relaxed);
            }
        }
    }

    pub fn record_miss(&self) {
        self.misses_in_a_row.fetch_add(1, Relaxed);
    }

    pub fn record_failure(&self, diagnosis: Diagnosis, blame: Blame, shape: Shape, now: Instant) {
        let mut by_cause = self.by_cause.lock();
        let earlier = by_cause.get(diagnosis.cause).filter(|listed| self.is_listed(listed, now));
        let count = earlier.map_or(0, |listed| listed.count) + 1;
        by_cause.insert(diagnosis.cause, Listed { latest: diagnosis, at: now, count });
        if blame == Blame::Route || (blame == Blame::RouteIfOrdinary && shape == Shape::Ordinary) {
            self.failures_in_a_row.fetch_add(1, Relaxed);
        }
    }

    /// The entry of the route called `name` on the admin port's `/status`.
    pub fn report(&self, name: &str, now: Instant) -> Value {
        let by_cause = self.by_cause.lock();
        let mut failures = Vec::new();
        for listed in by_cause.values().filter(|listed| self.is_listed(listed, now)) {
            failures.push(json!({
                "cause": listed.latest.cause,
                "detail": listed.latest.what,
                "fix": listed.latest.fix,
                "count": listed.count,
                "seconds_ago": now.duration_since(listed.at).as_secs(),
            }));
        }
        json!({
            "name": name,
            "failures_in_a_row": self.failures_in_a_row.load(Relaxed),
            "misses_in_a_row": self.misses_in_a_row.load(Relaxed),
            "failures": failures,
        })
    }

    /// Until a request has worked, the causes are needed however old they are.
    fn is_listed(&self, listed: &Listed, now: Instant) -> bool {
        now.duration_since(listed.at) < LISTED_FOR || self.failures_in_a_row.load(Relaxed) != 0
    }
}

impl From<Failure> for Diagnosis {
    fn from(failure: Failure) -> Self {
        Self { cause: failure.describe().label, what: failure.to_string(), fix: failure.fix() }
    }
}

impl Blame {
    /// Whose fault `failure` is on a configured route; `None` if it is surely the client's.
    pub fn of(failure: Failure) -> Option<Self> {
        match failure {
            Failure::Gateway(error) => Some(Self::of_upstream(error)),
            // The relay asks a mint only questions of its own.
            Failure::Mint(_) | Failure::MintWithoutOhttp => Some(Self::Route),
            Failure::NoCredentials | Failure::NotOptedIn => Some(Self::Route),
            Failure::ClientInFlightLimit => None,
            _ if failure.describe().status.is_server_error() => Some(Self::Unknown),
            _ => None,
        }
    }

    pub fn of_upstream(error: UpstreamError) -> Self {
        match error {
            UpstreamError::Terminated
            | UpstreamError::Protocol
            | UpstreamError::ResponseTimeout => Self::RouteIfOrdinary,
            UpstreamError::UnexpectedStatus(status) if matches!(status.as_u16(), 502..=504) => {
                Self::Route
            }
            // A client can ask for a document that a sound gateway lacks, or for a huge answer.
            UpstreamError::UnexpectedStatus(_)
            | UpstreamError::TooManyRedirects
            | UpstreamError::Compressed
            | UpstreamError::NotKeys
            | UpstreamError::ResponseTooLarge
            | UpstreamError::DnsBusy => Self::Unknown,
            _ => Self::Route,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_is_listed_for_an_hour_or_until_the_route_works() {
        let health = Health::default();
        let fail = |at| {
            let diagnosis = Failure::NoCredentials.into();
            health.record_failure(diagnosis, Blame::Route, Shape::Other, at);
        };
        let count = |at| health.report("a", at)["failures"][0]["count"].as_u64();
        let start = Instant::now();
        let later = start + LISTED_FOR;
        fail(start);
        fail(start);
        assert_eq!(count(later), Some(2));
        health.record_success();
        assert_eq!(count(later - Duration::from_secs(1)), Some(2));
        assert_eq!(count(later), None);
        fail(later);
        assert_eq!(count(later), Some(1));
    }
}
