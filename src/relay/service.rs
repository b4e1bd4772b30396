//! The routes, limits and gateways of one version of the settings.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::{cors, route_table::RouteTable};
use crate::{
    client_id,
    config::{FrontPage, RelaySettings},
    destination::Gateway,
    limit::{Buckets, RateLimits, RedisLimits},
    telemetry::{METRICS, NO_ROUTE, RouteTelemetry, Validity},
    upstream::Pools,
};

/// One version of the settings, ready to serve. A reload makes a new one.
pub struct Relay {
    pub clients: client_id::Rules,
    /// How long a body may stand still, for answers that belong to no route.
    pub body_idle: Duration,
    pub max_clients: usize,
    pub(super) routes: RouteTable,
    pub(super) cors: cors::Cors,
    pub(super) key_tunnels: bool,
    pub(super) front_page: FrontPage,
    /// The rate limits of the policy page; `None` if that page is not published.
    pub(super) policy_rates: Option<RateLimits>,
    pub(super) redis_limits: Option<Arc<RedisLimits>>,
    /// Where requests without a route are counted.
    pub(super) unrouted: Arc<RouteTelemetry>,
    /// The gateways that have something to refresh in the background.
    refreshed_gateways: Vec<Arc<Gateway>>,
}

impl Relay {
    /// Whatever is unchanged since `previous` keeps its connections, caches and buckets.
    pub async fn new(
        settings: RelaySettings,
        pools: &Arc<Pools>,
        buckets: &Arc<Buckets>,
        previous: Option<&Relay>,
    ) -> Self {
        let redis_limits = redis_limits(&settings, previous).await;
        let old_policy_rates = previous.and_then(|old| old.policy_rates.as_ref());
        let policy_rates = RateLimits::new(&settings.limits, buckets, old_policy_rates);
        let routes = RouteTable::new(&settings, pools, buckets, previous.map(|old| &old.routes));
        let refreshed_gateways =
            routes.gateways().filter(|gateway| gateway.needs_refreshes()).cloned().collect();
        Self {
            routes,
            clients: settings.clients,
            body_idle: settings.limits.body_idle,
            max_clients: settings.max_clients,
            cors: cors::Cors::new(settings.cors),
            key_tunnels: settings.key_tunnels,
            front_page: settings.front_page,
            policy_rates: settings.publish_policy.then_some(policy_rates),
            redis_limits,
            unrouted: RouteTelemetry::new(NO_ROUTE),
            refreshed_gateways,
        }
    }

    pub(super) fn publishes_policy(&self) -> bool {
        self.policy_rates.is_some()
    }

    /// Starts the background refreshes that are due, and sweeps the discovered gateways.
    pub fn maintain(&self) {
        for gateway in &self.refreshed_gateways {
            gateway.maintain();
        }
        self.routes.sweep();
    }

    /// Resolves once every mint has been asked for its gateway.
    pub async fn warm_up(&self) {
        self.maintain();
        join_all(self.refreshed_gateways.iter().map(|gateway| gateway.resource())).await;
    }

    /// The longest that any route waits for an answer's head, and then for its body to move.
    pub fn longest_wait(&self) -> Duration {
        let routes = self.routes.configured.iter().chain(&self.routes.discovered);
        let waits = routes.map(|route| route.limits.response_head + route.limits.body_idle);
        waits.max().unwrap_or_default()
    }

    /// When each route's client certificate is valid.
    pub fn certificate_validities(&self) -> impl Iterator<Item = Validity> {
        self.routes.configured.iter().filter_map(|route| {
            let certificate = route.gateway()?.settings.written.tls.certificate.as_ref()?;
            let period = certificate.not_before..certificate.not_after;
            Some(Validity { label: format!("route {}", route.name), period })
        })
    }
}

/// The limits in Redis, if one is configured. A reload that leaves its settings alone keeps the
/// connection.
async fn redis_limits(
    settings: &RelaySettings,
    previous: Option<&Relay>,
) -> Option<Arc<RedisLimits>> {
    let Some(redis) = &settings.redis else {
        METRICS.redis_up.clear();
        return None;
    };
    if let Some(old) = previous.and_then(|old| old.redis_limits.as_ref())
        && old.settings == *redis
    {
        return Some(old.clone());
    }
    Some(RedisLimits::start(redis).await)
}
