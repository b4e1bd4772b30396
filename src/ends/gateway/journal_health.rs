//! Whether the disk takes the journal's writes, for the log, `/readyz` and `status`.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use super::{refusal::Refusal, state_error::StateError};
use crate::telemetry::{
    health::{Blame, Diagnosis, Health, Shape},
    log::Throttle,
};

#[derive(Default)]
pub struct JournalHealth {
    /// How the latest writes went.
    pub writes: Health,
    is_failing: AtomicBool,
}

impl JournalHealth {
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    pub fn note_success(&self) {
        self.is_failing.store(false, Relaxed);
        self.writes.record_success();
    }

    pub fn note_failure(&self, error: &StateError) {
        static WARNINGS: Throttle = Throttle::new();
        self.is_failing.store(true, Relaxed);
        if let Some(failures) = WARNINGS.admit() {
            tracing::error!(reason = error.to_string(), failures, "sealed requests are refused");
        }
        let diagnosis = Diagnosis {
            cause: Refusal::JournalUnwritable.label(),
            what: "Sealed requests are refused, because they cannot be noted on disk".into(),
            fix: "check that the disk of --state-dir has room and can be written; the log names \
                  the file",
        };
        self.writes.record_failure(diagnosis, Blame::Route, Shape::Other, Instant::now());
    }
}
