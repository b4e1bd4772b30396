//! What an answer says of its age, and of when to ask again (RFC 9111).

use std::{
    ops::RangeInclusive,
    time::{Duration, SystemTime},
};

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AGE, CACHE_CONTROL, DATE, EXPIRES, RETRY_AFTER},
};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

/// How long an answer may be kept by its `Cache-Control` or `Expires`, within `bounds`.
pub fn lifetime(
    headers: &HeaderMap,
    default: Duration,
    bounds: RangeInclusive<Duration>,
) -> Duration {
    let remaining = match stated_lifetime(headers) {
        Some(stated) => stated.saturating_sub(age(headers)),
        None => default,
    };
    remaining.clamp(*bounds.start(), *bounds.end())
}

/// The answer's `Age`; zero if it has none that can be read.
pub fn age(headers: &HeaderMap) -> Duration {
    headers.get(AGE).and_then(|value| seconds(value.to_str().ok()?)).unwrap_or_default()
}

/// The wait that `Retry-After` asks for, in seconds or as a date.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    seconds(text).or_else(|| time_until(headers, RETRY_AFTER))
}

/// The lifetime that the answer states, before its age is taken off.
fn stated_lifetime(headers: &HeaderMap) -> Option<Duration> {
    let directives = cache_directives(headers);
    let forbids_keeping =
        |directive: &String| matches!(directive.as_str(), "no-store" | "no-cache" | "private");
    if directives.iter().any(forbids_keeping) {
        return Some(Duration::ZERO);
    }
    seconds_after("s-maxage=", &directives)
        .or_else(|| seconds_after("max-age=", &directives))
        .or_else(|| time_until(headers, EXPIRES))
}

/// The directives of all `Cache-Control` lines, in lower case.
fn cache_directives(headers: &HeaderMap) -> Vec<String> {
    let mut directives = Vec::new();
    for line in headers.get_all(CACHE_CONTROL) {
        let Ok(line) = line.to_str() else { continue };
        for directive in line.split(',') {
            directives.push(directive.trim().to_ascii_lowercase());
        }
    }
    directives
}

/// The first number of seconds, quoted or not, that follows `prefix` in a directive.
fn seconds_after(prefix: &str, directives: &[String]) -> Option<Duration> {
    directives.iter().find_map(|directive| {
        let number = directive.strip_prefix(prefix)?;
        seconds(number.trim_matches('"'))
    })
}

/// The time until the date in the field `name`, by the server's own clock if it sent a `Date`.
/// A date that cannot be read has passed.
fn time_until(headers: &HeaderMap, name: HeaderName) -> Option<Duration> {
    let now = headers.get(DATE).and_then(date).unwrap_or_else(SystemTime::now);
    match date(headers.get(name)?) {
        Some(then) => Some(then.duration_since(now).unwrap_or_default()),
        None => Some(Duration::ZERO),
    }
}

fn date(value: &HeaderValue) -> Option<SystemTime> {
    httpdate::parse_http_date(value.to_str().ok()?).ok()
}

/// Reads a number of seconds, capped so that sums of durations cannot overflow.
fn seconds(text: &str) -> Option<Duration> {
    let seconds: u64 = text.parse().ok()?;
    Some(Duration::from_secs(seconds.min(u32::MAX.into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expires_counts_from_the_servers_date() {
        for (expires, expected) in [("Sun, 06 Nov 1994 09:00:00 GMT", 600), ("0", 60)] {
            let fields = [(DATE, "Sun, 06 Nov 1994 08:50:00 GMT"), (EXPIRES, expires)];
            let headers =
                HeaderMap::from_iter(fields.map(|(name, value)| (name, value.parse().unwrap())));
            assert_eq!(lifetime(&headers, 5 * MINUTE, MINUTE..=HOUR).as_secs(), expected);
        }
    }

    #[test]
    fn cache_control_is_honoured_within_bounds() {
        let cases = [
            ("public", 0, 300),
            ("Max-Age=600", 0, 600),
            ("max-age=600", 100, 500),
            ("max-age=600, s-maxage=\"900\"", 0, 900),
            ("max-age=1", 0, 60),
            ("max-age=600, no-store", 0, 60),
            ("max-age=18446744073709551615", 0, 3600),
            ("private, max-age=600", 0, 60),
            ("max-age=-1", 0, 300),
        ];
        for (value, age, expected) in cases {
            let headers =
                HeaderMap::from_iter([(CACHE_CONTROL, value.parse().unwrap()), (AGE, age.into())]);
            assert_eq!(
                lifetime(&headers, 5 * MINUTE, MINUTE..=HOUR).as_secs(),
                expected,
                "{value}"
            );
        }
    }
}
