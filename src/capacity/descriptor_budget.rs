//! How the descriptor limit is split between the connections of clients and those to gateways.

use crate::config::{Config, DEFAULT_MAX_CONNECTIONS, DISCOVERED_SHARES, RelaySettings};

#[derive(Clone, Copy)]
pub struct DescriptorBudget {
    pub max_connections: usize,
    pub for_gateways: usize,
}

/// Raises the soft descriptor limit, and gives the `max_connections` that fits under it.
pub fn fit_to_descriptors(config: &Config) -> DescriptorBudget {
    const FOR_FILES_AND_LISTENERS: usize = 64;
    let wanted = config.server.max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS);
    let Ok(descriptors) = rlimit::increase_nofile_limit(1 << 24) else {
        return DescriptorBudget { max_connections: wanted, for_gateways: usize::MAX };
    };
    let usable = (descriptors as usize).saturating_sub(FOR_FILES_AND_LISTENERS).max(2);

    // Each request in flight may need a gateway connection of its own. Those get at most half.
    let fits = usable - total_in_flight(&config.relay).min(usable / 2);
    if fits < wanted {
        tracing::warn!(
            "limits.max_connections is lowered from {wanted} to {fits} to fit the descriptor limit \
             of {descriptors}; raise that with `ulimit -n` or LimitNOFILE"
        );
    }
    let max_connections = wanted.min(fits);
    DescriptorBudget { max_connections, for_gateways: usable - max_connections }
}

/// How many requests may be in flight on all routes together.
fn total_in_flight(relay: &RelaySettings) -> usize {
    let mut total = relay.routes.iter().map(|route| route.limits.max_in_flight).sum();
    if relay.discovery.is_some() {
        total += DISCOVERED_SHARES * relay.limits.max_in_flight;
    }
    total
}
