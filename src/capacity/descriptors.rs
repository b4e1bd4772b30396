//! How many connections the descriptor limit allows.

use crate::config::{Config, DEFAULT_MAX_CONNECTIONS, DISCOVERED_SHARES, RelaySettings};

/// Raises the soft descriptor limit, and gives the `max_connections` that fits under it.
pub fn fit_to_descriptors(config: &Config) -> usize {
    const FOR_FILES_AND_LISTENERS: usize = 64;
    let wanted = config.server.max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS);
    let Ok(descriptors) = rlimit::increase_nofile_limit(1 << 24) else { return wanted };
    let usable = (descriptors as usize).saturating_sub(FOR_FILES_AND_LISTENERS).max(2);

    // Each request in flight may need a gateway connection of its own. Those get at most half.
    let fits = usable - total_in_flight(&config.relay).min(usable / 2);
    if fits < wanted {
        tracing::warn!(
            "limits.max_connections is lowered from {wanted} to {fits} to fit the descriptor limit \
             of {descriptors}; raise that with `ulimit -n` or LimitNOFILE"
        );
    }
    wanted.min(fits)
}

/// How many requests may be in flight on all routes together.
fn total_in_flight(relay: &RelaySettings) -> usize {
    let mut total = relay.routes.iter().map(|route| route.limits.max_in_flight).sum();
    if relay.discovery.is_some() {
        total += DISCOVERED_SHARES * relay.limits.max_in_flight;
    }
    total
}
