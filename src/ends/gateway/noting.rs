//! Noting requests in the journal, and telling the operator when the disk does not allow it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use tokio::task::spawn_blocking;

use super::{
    fingerprint::Fingerprint,
    journal::{Recorded, Retention},
    refusal::Refusal,
    service::Service,
};
use crate::telemetry::{
    health::{Blame, Health, Shape, Trouble},
    log::Throttle,
};

#[derive(Default)]
pub struct JournalHealth {
    /// How the latest writes went.
    pub writes: Health,
    is_failing: AtomicBool,
}

/// Returns once the request is noted on disk, for the first time.
pub async fn record(
    service: &Arc<Service>,
    fingerprint: Fingerprint,
    retention: Retention,
) -> Result<(), Refusal> {
    let own = service.clone();
    let recording = move || own.state.journal.record(fingerprint, retention, Instant::now());
    match spawn_blocking(recording).await {
        Ok(Ok(Recorded::New)) => {
            service.metrics.journal.note_success();
            Ok(())
        }
        Ok(Ok(Recorded::Repeat)) => Err(Refusal::Replayed),
        Ok(Err(reason)) => {
            service.metrics.journal.note_failure(&reason);
            Err(Refusal::JournalUnwritable)
        }
        Err(_) => Err(Refusal::JournalUnwritable),
    }
}

/// Tries the disk with no request, since a gateway that is not ready may be sent none.
pub fn test(service: &Service) {
    let health = &service.metrics.journal;
    match service.state.journal.test() {
        Ok(()) if health.is_failing() => health.note_success(),
        Ok(()) => {}
        Err(reason) => health.note_failure(&reason),
    }
}

impl JournalHealth {
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    fn note_success(&self) {
        self.is_failing.store(false, Relaxed);
        self.writes.record_success();
    }

    fn note_failure(&self, reason: &str) {
        static WARNINGS: Throttle = Throttle::new();
        self.is_failing.store(true, Relaxed);
        if let Some(failures) = WARNINGS.admit() {
            tracing::error!(reason, failures, "sealed requests are refused");
        }
        let trouble = Trouble {
            cause: Refusal::JournalUnwritable.label(),
            what: "Sealed requests are refused, because they cannot be noted on disk".into(),
            fix: "check that the disk of --state-dir has room and can be written; the log names \
                  the file",
        };
        self.writes.record_failure(trouble, Blame::Route, Shape::Other, Instant::now());
    }
}
