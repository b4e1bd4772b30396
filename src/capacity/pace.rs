//! Whether a client has stalled: it has moved less than 8 KiB in 10 s of being waited for.

use std::time::Duration;

use tokio::time::Instant;

pub const STALLED_AFTER: Duration = Duration::from_secs(10);
const ENOUGH_BYTES: u64 = 8 * 1024;
/// Samples that are further apart than this mean that the relay stood still, and not the client.
const LONGEST_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pace {
    /// The bytes that had been moved when the client last moved enough.
    mark: u64,
    /// How long it has been waited for since.
    waited: Duration,
    /// The time of the latest sample; `None` if the client was not waited for then.
    waiting_at: Option<Instant>,
}

impl Pace {
    /// Notes that the client is waited for, and has `moved` so many bytes in all.
    pub fn note_waiting(&mut self, moved: u64, now: Instant) {
        if moved >= self.mark + ENOUGH_BYTES {
            self.mark = moved;
            self.waited = Duration::ZERO;
        } else if let Some(earlier) = self.waiting_at {
            self.waited += LONGEST_GAP.min(now - earlier);
        }
        self.waiting_at = Some(now);
    }

    pub fn note_not_waiting(&mut self) {
        self.waiting_at = None;
    }

    pub fn is_stalled(&self) -> bool {
        self.waiting_at.is_some() && self.waited >= STALLED_AFTER
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Samples a client ten times a second for a minute. True if it ever counted as stalled.
    fn stalls(moved_after: impl Fn(u64) -> u64, is_waited_for: impl Fn(u64) -> bool) -> bool {
        let start = Instant::now();
        let mut pace = Pace::default();
        (0..600).any(|tenths| {
            let now = start + Duration::from_millis(100 * tenths);
            if is_waited_for(tenths) {
                pace.note_waiting(moved_after(tenths), now);
            } else {
                pace.note_not_waiting();
            }
            pace.is_stalled()
        })
    }

    #[test]
    fn only_a_client_that_is_waited_for_and_moves_too_little_stalls() {
        for bytes_a_second in (0..3000).step_by(50) {
            let steady = stalls(|tenths| tenths * bytes_a_second / 10, |_| true);
            assert_eq!(steady, bytes_a_second < 820, "{bytes_a_second}");
        }
        let pauses_for_nine_seconds = |tenths| tenths / 90 * ENOUGH_BYTES;
        assert!(!stalls(pauses_for_nine_seconds, |_| true));
        assert!(!stalls(|_| 0, |tenths| tenths < 90));
        assert!(stalls(|_| 0, |tenths| tenths % 100 < 50));
    }

    #[test]
    fn a_frozen_relay_blames_no_client() {
        let start = Instant::now();
        let mut pace = Pace::default();
        pace.note_waiting(0, start);
        pace.note_waiting(0, start + 6 * STALLED_AFTER);
        assert!(!pace.is_stalled());
    }
}
