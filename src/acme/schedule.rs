//! When to renew, and when to try again.

use std::time::{Duration, SystemTime};

use crate::config::KeyedCertificate;

pub const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
pub const FIRST_RETRY: Duration = Duration::from_secs(5);

/// A span of time in which to renew a certificate.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub start: SystemTime,
    pub end: SystemTime,
}

/// A time in the window that the CA has `suggested` (RFC 9773), or else in the usual one. It is
/// never later than five sixths of the certificate's life.
pub fn renewal_time(certificate: &KeyedCertificate, suggested: Option<Window>) -> SystemTime {
    let life = certificate.not_after.duration_since(certificate.not_before).unwrap_or_default();
    let window = match suggested {
        Some(window) if window.start < window.end => window,
        _ => usual_window(certificate.not_after, life),
    };
    let width = window.end.duration_since(window.start).unwrap_or_default();
    let chosen = window.start + width / 256 * u32::from(jitter(certificate));
    chosen.min(certificate.not_after - life / 6)
}

/// A short window that ends at two thirds of a certificate's life, or at half if that life is
/// under ten days.
fn usual_window(expiry: SystemTime, life: Duration) -> Window {
    let left = if life < 10 * DAY { life / 2 } else { life / 3 };
    let end = expiry - left;
    Window { start: end - life / 50, end }
}

/// The last byte of the certificate's signature. It is random among relays, and the same whenever
/// one of them asks.
fn jitter(certificate: &KeyedCertificate) -> u8 {
    let Some(leaf) = certificate.certified.cert.first() else { return 0 };
    leaf.last().copied().unwrap_or(0)
}

/// The wait that follows `last`. It grows fourfold, since CAs allow few failed validations, and
/// pause a name that keeps failing. It stays short enough for several more tries before `current`
/// expires.
pub fn next_retry(last: Duration, current: Option<&KeyedCertificate>, now: SystemTime) -> Duration {
    let time_left = current.and_then(|certificate| certificate.not_after.duration_since(now).ok());
    let longest = match time_left {
        Some(time_left) => (time_left / 8).clamp(HOUR, DAY),
        None => DAY / 4,
    };
    (last * 4).min(longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn living(days: u32) -> KeyedCertificate {
        let made = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
        let pem = made.signing_key.serialize_pem() + &made.cert.pem();
        let not_before = SystemTime::UNIX_EPOCH;
        KeyedCertificate {
            not_before,
            not_after: not_before + days * DAY,
            ..KeyedCertificate::from_pem(pem.as_bytes()).unwrap()
        }
    }

    #[test]
    fn renewal_follows_the_window_but_never_waits_for_the_expiry() {
        let day = |number: u32| SystemTime::UNIX_EPOCH + number * DAY;
        let days = |start, end| Some(Window { start: day(start), end: day(end) });
        for (life, window, from, to) in [
            (90, None, 58, 60),
            (6, None, 2, 3),
            (90, days(10, 12), 10, 12),
            (90, days(100, 101), 75, 75),
            (90, days(12, 10), 58, 60),
        ] {
            let renewal = renewal_time(&living(life), window);
            assert!((day(from)..=day(to)).contains(&renewal), "{life} {window:?}");
        }
    }

    #[test]
    fn retries_slow_to_one_a_day_unless_time_is_short() {
        let slowest = |days| next_retry(DAY, Some(&living(days)), SystemTime::UNIX_EPOCH);
        assert_eq!(slowest(30), DAY);
        assert_eq!(slowest(1), 3 * HOUR);
    }
}
