//! Single values: sizes, durations, rates, numbers, flags and networks.

use std::{net::IpAddr, num::NonZeroU32, ops::RangeInclusive, time::Duration};

use bytesize::ByteSize;
use ipnet::{IpNet, Ipv4Net};

use super::settings::Rate;

/// A value, or what was expected in its place. That is a constant, so it cannot quote a secret.
type Parsed<T> = Result<T, &'static str>;

/// Keeps every deadline far from where clocks overflow.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, thiserror::Error)]
#[error("expected a whole number from {} to {}", .0.start(), .0.end())]
pub struct NotInRange(RangeInclusive<usize>);

pub fn size(text: &str) -> Parsed<u64> {
    // A bare k, m or g is binary, as in nginx.
    let suffix = if text.ends_with(['k', 'm', 'g', 'K', 'M', 'G']) { "iB" } else { "" };
    match format!("{text}{suffix}").parse() {
        Ok(ByteSize(bytes)) if bytes > 0 => Ok(bytes),
        _ => Err("expected a size above zero, like 65536, 64KiB or 8 MB"),
    }
}

/// A time above zero.
pub fn duration(text: &str) -> Parsed<Duration> {
    match duration_or_zero(text)? {
        Duration::ZERO => Err("a time of zero would fail every request; write one like 30s"),
        duration => Ok(duration),
    }
}

pub fn duration_or_zero(text: &str) -> Parsed<Duration> {
    let parsed = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // To humantime a capital M is a month.
        Err(_) => humantime::parse_duration(&text.to_ascii_lowercase()).ok(),
    };
    match parsed {
        Some(duration) if duration <= MAX_DURATION => Ok(duration),
        _ => Err("expected a duration of at most a year, like 30s, 1m30s or 500ms"),
    }
}

/// A rate like `50/s`, with the default burst of twice its number.
pub fn rate(text: &str) -> Parsed<Rate> {
    const FORM: &str = "expected a whole number above zero and a unit, like 50/s, 600/m or 1000/h";
    let Some((count, unit)) = text.split_once('/') else {
        return Err("a rate needs a unit, like 50/s, 600/m or 1000/h; `off` disables the limit");
    };
    let seconds = match unit.trim().to_ascii_lowercase().as_str() {
        "s" | "sec" | "second" => 1,
        "m" | "min" | "minute" => 60,
        "h" | "hour" => 3600,
        _ => return Err(FORM),
    };
    let count = rate_count(count.trim()).map_err(|_| FORM)?;
    let burst = count.saturating_add(count.get());
    Ok(Rate { count, period: Duration::from_secs(seconds), burst })
}

/// The number in a rate, or its burst.
pub fn rate_count(text: &str) -> Parsed<NonZeroU32> {
    match text.parse::<NonZeroU32>() {
        Ok(count) if count.get() <= 1_000_000_000 => Ok(count),
        _ => Err("expected a whole number from 1 to 1000000000"),
    }
}

/// Makes a parser of whole numbers in `range`. They may have `_` between their digits.
pub fn number(range: RangeInclusive<usize>) -> impl Fn(&str) -> Result<usize, NotInRange> {
    move |text| match text.replace('_', "").parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(NotInRange(range.clone())),
    }
}

pub fn count(text: &str) -> Result<usize, NotInRange> {
    number(1..=1_000_000_000)(text)
}

pub fn flag(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("expected true or false"),
    }
}

/// A range, or a single address.
pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "expected an address or a range, like 10.0.0.0/8 or \"::1\"")?;
    // IPv4-mapped addresses are unmapped before they are compared, so ranges must be too.
    if let IpAddr::V4(address) = network.addr().to_canonical()
        && network.prefix_len() >= 96
    {
        return Ok(Ipv4Net::new_assert(address, network.prefix_len() - 96).into());
    }
    Ok(network)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let cases = [
            ("65536", 65536),
            ("64KiB", 65536),
            ("8 MB", 8_000_000),
            ("8m", 8 << 20),
            ("8Mi", 8 << 20),
        ];
        for (text, bytes) in cases {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "0", "-1", "8 potatoes", "1,5MB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        let cases = [
            ("30s", 30_000),
            ("1m30s", 90_000),
            ("500ms", 500),
            ("45", 45_000),
            ("0.5", 500),
            ("2M", 120_000),
        ];
        for (text, milliseconds) in cases {
            assert_eq!(duration(text), Ok(Duration::from_millis(milliseconds)), "{text}");
        }
        for text in ["", "0", "-1", "soon", "1e30", "NaN", "9999y"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn mapped_ranges_become_ipv4_ranges() {
        assert_eq!(network("::ffff:10.0.0.0/104"), network("10.0.0.0/8"));
    }
}
