//! The limits that are set at the top level, and that a route may override.

use std::{num::NonZeroU32, time::Duration};

use super::{
    node::Node,
    settings::{Rate, RouteLimits},
    units,
};

/// What the top level inherits.
pub const DEFAULT: RouteLimits = RouteLimits {
    max_request_body: 8 << 20,
    max_response_body: 64 << 20,
    max_in_flight: 4096,
    max_in_flight_per_client: None,
    response_head: Duration::from_secs(180),
    body_idle: Duration::from_secs(60),
    per_client: Some(Rate {
        count: NonZeroU32::new(50).unwrap(),
        period: Duration::from_secs(1),
        burst: NonZeroU32::new(100).unwrap(),
    }),
    per_route: None,
};

/// The default `max_in_flight_per_client` of a mint's route that has a `per_client` rate. Without
/// that rate, one address is likely to be a crowd.
pub const PER_CLIENT_AT_A_MINT: usize = 6;

/// The longest that an empty bucket may take to refill. The limiter counts nanoseconds in 64 bits.
const MAX_REFILL: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Reads the keys that `limits`, `timeouts` and `rate_limit` have both at the top and in a route.
pub fn read(parent: &Node, inherited: RouteLimits) -> RouteLimits {
    let limits = parent.get("limits");
    let timeouts = parent.get("timeouts");
    let rates = parent.get("rate_limit");
    let are_rates_off = is_off(&rates);

    let size = |key| limits.get(key).parse(units::size);
    let count = |key| limits.get(key).parse(units::count);
    let time = |key| timeouts.get(key).duration();
    let rate = |key, inherited| if are_rates_off { None } else { rate(&rates.get(key), inherited) };
    RouteLimits {
        max_request_body: size("max_request_body").unwrap_or(inherited.max_request_body),
        max_response_body: size("max_response_body").unwrap_or(inherited.max_response_body),
        max_in_flight: count("max_in_flight").unwrap_or(inherited.max_in_flight),
        max_in_flight_per_client: if is_off(&per_client_node(parent)) {
            None
        } else {
            per_client_node(parent).parse(units::count).or(inherited.max_in_flight_per_client)
        },
        response_head: time("response_head").unwrap_or(inherited.response_head),
        body_idle: time("body_idle").unwrap_or(inherited.body_idle),
        per_client: rate("per_client", inherited.per_client),
        per_route: rate("per_route", inherited.per_route),
    }
}

pub fn per_client_node<'a>(parent: &Node<'a>) -> Node<'a> {
    parent.get("limits").get("max_in_flight_per_client")
}

/// Like [`Node::section`] for `rate_limit`, which may also be `off` as a whole.
pub fn rate_limit_section<'a>(parent: &Node<'a>) -> Node<'a> {
    let section = parent.get("rate_limit");
    if !is_off(&section) {
        section.expect_keys();
    }
    section
}

/// Reads `50/s`, `off`, or a section with `rate` and `burst`. `None` means no limit.
fn rate(node: &Node, inherited: Option<Rate>) -> Option<Rate> {
    if !node.has_content() {
        return inherited;
    }
    let rate_node = if node.is_section() {
        node.expect_keys();
        &node.get("rate")
    } else {
        node
    };
    if is_off(rate_node) {
        return None;
    }

    let burst = node.get("burst").parse(units::rate_count);
    let mut rate = if rate_node.is_set() {
        rate_node.parse(units::rate)?
    } else {
        rate_node.accept(inherited.ok_or("missing; add one like 50/s"))?
    };
    if let Some(burst) = burst {
        rate.burst = burst;
    }
    if rate.interval().saturating_mul(rate.burst.get()) > MAX_REFILL {
        node.get("burst").mistake("would take over a century to refill at this rate; lower it");
    }
    Some(rate)
}

fn is_off(node: &Node) -> bool {
    node.quiet_text().is_some_and(|text| units::flag(&text) == Ok(false))
}
