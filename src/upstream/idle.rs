//! A server's idle timeout, learned from the closes that it did not announce.
//!
//! A request that crosses such a close on its way is lost, since a close proves nothing. So a
//! connection gets no request once it has been idle for nearly as long. It stays open, and
//! if it outlives the timeout, that close was no timeout but a restart.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

/// An earlier close belongs to the answer before it.
const SHORTEST: Duration = Duration::from_millis(100);
/// For a round trip, and for servers that look at their clock only now and then.
const MARGIN: Duration = Duration::from_secs(1);

/// Shared by all the connections to one server.
#[derive(Clone, Default)]
pub struct IdleTimeout(Arc<Mutex<Option<Duration>>>);

/// How long one connection has been idle.
pub struct IdleClock {
    timeout: IdleTimeout,
    /// Absent while the connection is busy.
    since: Mutex<Option<Instant>>,
}

impl IdleTimeout {
    pub fn clock(&self, now: Instant) -> IdleClock {
        IdleClock { timeout: self.clone(), since: Mutex::new(Some(now)) }
    }
}

impl IdleClock {
    pub fn restart(&self, now: Instant) {
        *self.since.lock() = Some(now);
    }

    pub fn idle_for(&self, now: Instant) -> Duration {
        self.since.lock().map_or(Duration::ZERO, |since| now - since)
    }

    /// Gives how long the connection had been idle.
    pub fn stop(&self, now: Instant) -> Duration {
        self.since.lock().take().map_or(Duration::ZERO, |since| now - since)
    }

    /// Whether a connection that has been `idle` for so long may still get a request.
    pub fn allows(&self, idle: Duration) -> bool {
        self.timeout.0.lock().is_none_or(|timeout| idle < safe_part(timeout))
    }

    pub fn note_closed_by_server(&self, now: Instant) {
        self.note_closed_after(self.idle_for(now));
    }

    pub fn note_closed_after(&self, idle: Duration) {
        if idle >= SHORTEST {
            let mut timeout = self.timeout.0.lock();
            *timeout = Some(timeout.map_or(idle, |known| known.min(idle)));
        }
    }

    pub fn note_still_open(&self, now: Instant) {
        let idle = self.idle_for(now);
        self.timeout.0.lock().take_if(|timeout| idle > *timeout + MARGIN);
    }
}

/// The part of a server's idle timeout in which a request still arrives in time.
pub fn safe_part(timeout: Duration) -> Duration {
    timeout.saturating_sub(MARGIN).max(timeout / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_is_remembered_until_a_connection_outlives_it() {
        let (timeout, start) = (IdleTimeout::default(), Instant::now());
        let (closed, other) = (timeout.clock(start), timeout.clock(start));
        let after = |milliseconds| start + Duration::from_millis(milliseconds);
        let allows = |milliseconds| other.allows(Duration::from_millis(milliseconds));
        closed.note_closed_by_server(after(5));
        closed.stop(after(50));
        closed.note_closed_by_server(after(900));
        assert!(allows(3900));
        closed.restart(start);
        closed.note_closed_by_server(after(2000));
        closed.note_closed_by_server(after(3500));
        other.note_still_open(after(2900));
        assert!(allows(900) && !allows(1100));
        other.note_still_open(after(3100));
        assert!(allows(3900));
    }
}
