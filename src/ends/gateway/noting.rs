//! Noting requests in the journal, and recording whether the disk allowed it.

use std::{sync::Arc, time::Instant};

use tokio::task::spawn_blocking;

use super::{
    fingerprint::Fingerprint,
    journal::{Recorded, Retention},
    refusal::Refusal,
    service::Service,
};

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
        Ok(Err(error)) => {
            service.metrics.journal.note_failure(&error);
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
        Err(error) => health.note_failure(&error),
    }
}
