//! One route's rate limits: governor's GCRA, over the shared table of buckets.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use governor::{
    NotUntil, Quota, RateLimiter,
    clock::{Clock, MonotonicClock},
    middleware::NoOpMiddleware,
    nanos::Nanos,
    state::{InMemoryState, StateStore},
};

use super::{Buckets, RedisLimits, redis_limits::Charge};
use crate::{
    capacity::Share,
    client_id::Client,
    config::{Rate, RouteLimits},
    failure::{Failure, RateScope},
};

pub struct RateLimits {
    per_client: Option<Limit<ClientStore>>,
    /// One network's fair share of `per_route`.
    per_network: Option<Limit<ClientStore>>,
    per_route: Option<Limit<InMemoryState>>,
}

struct Limit<S: StateStore> {
    rate: Rate,
    limiter: Arc<RateLimiter<S::Key, S, MonotonicClock, NoOpMiddleware<Instant>>>,
}

impl RateLimits {
    /// A limit that `previous` had at the same rate keeps its buckets.
    pub fn new(
        limits: &RouteLimits,
        buckets: &Arc<Buckets>,
        previous: Option<&RateLimits>,
    ) -> Self {
        let old_per_client = previous.and_then(|old| old.per_client.as_ref());
        let old_per_network = previous.and_then(|old| old.per_network.as_ref());
        let old_per_route = previous.and_then(|old| old.per_route.as_ref());
        let new_store = || ClientStore::new(buckets);

        let per_client = limits.per_client.map(|rate| Limit::new(rate, old_per_client, new_store));
        let network_rate = limits.per_route.map(network_share);
        let per_network = network_rate.map(|rate| Limit::new(rate, old_per_network, new_store));
        let per_route =
            limits.per_route.map(|rate| Limit::new(rate, old_per_route, InMemoryState::default));
        Self { per_client, per_network, per_route }
    }

    /// Counts a request against this process's limits. The client's own comes first, so that a
    /// flood does not use up the route's.
    pub fn check_local(&self, client: Client) -> Result<(), Failure> {
        if let Some(limit) = &self.per_client
            && let Err(until) = limit.limiter.check_key(&BucketKey { client })
        {
            return Err(refusal(RateScope::PerClient, until));
        }
        if let Some(limit) = &self.per_network
            && let Err(until) = limit.limiter.check_key(&BucketKey { client: client.network() })
        {
            return Err(refusal(RateScope::PerRoute, until));
        }
        if let Some(limit) = &self.per_route
            && let Err(until) = limit.limiter.check()
        {
            return Err(refusal(RateScope::PerRoute, until));
        }
        Ok(())
    }

    /// Counts a request against the same limits in Redis, in the same order.
    pub async fn check_in_redis(
        &self,
        redis: &Arc<RedisLimits>,
        route: &str,
        client: Client,
    ) -> Result<(), Failure> {
        redis.check(route, self.charges(client)).await
    }

    fn charges(&self, client: Client) -> impl Iterator<Item = Charge> {
        let per_client = self.per_client.as_ref().map(|limit| Charge {
            scope: RateScope::PerClient,
            client: Some(client),
            rate: limit.rate,
        });
        let per_network = self.per_network.as_ref().map(|limit| Charge {
            scope: RateScope::PerRoute,
            client: Some(client.network()),
            rate: limit.rate,
        });
        let per_route = self.per_route.as_ref().map(|limit| Charge {
            scope: RateScope::PerRoute,
            client: None,
            rate: limit.rate,
        });
        [per_client, per_network, per_route].into_iter().flatten()
    }
}

fn refusal(limit: RateScope, until: NotUntil<Instant>) -> Failure {
    Failure::RateLimited { limit, wait: until.wait_time_from(MonotonicClock.now()) }
}

/// What one network may use of a route's rate and burst.
fn network_share(rate: Rate) -> Rate {
    let multiple = Share::NETWORK.multiple as u32;
    let kept_for_others = Share::NETWORK.leaves(rate.burst.get() as usize) as u32;
    let burst = NonZeroU32::new(rate.burst.get() - kept_for_others).unwrap_or(rate.burst);
    let period = rate.period * (multiple + 1) / multiple;
    Rate { period, burst, ..rate }
}

impl<S: StateStore> Limit<S> {
    fn new(rate: Rate, previous: Option<&Self>, store: impl FnOnce() -> S) -> Self {
        if let Some(previous) = previous
            && previous.rate == rate
        {
            return Self { rate, limiter: previous.limiter.clone() };
        }
        let quota = Quota::with_period(rate.interval().max(Duration::from_nanos(1)));
        let quota = quota.unwrap_or(Quota::per_second(rate.count)).allow_burst(rate.burst);
        Self { rate, limiter: Arc::new(RateLimiter::new(quota, store(), MonotonicClock)) }
    }
}

/// governor asks for a key that can be hashed, but leaves the hashing to the store.
#[derive(Clone, PartialEq, Eq)]
struct BucketKey {
    client: Client,
}

/// Feeds a hasher nothing, since one that the caller chooses could record the address.
impl std::hash::Hash for BucketKey {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

/// One limiter's view of the table of buckets, in the form that governor asks for.
struct ClientStore {
    buckets: Arc<Buckets>,
    /// Sets this limiter's buckets apart from those of the others in the table.
    scope: u64,
    /// Where this limiter's clock starts on the table's.
    offset: u64,
}

impl ClientStore {
    fn new(buckets: &Arc<Buckets>) -> Self {
        static SCOPES: AtomicU64 = AtomicU64::new(0);
        let scope = SCOPES.fetch_add(1, Relaxed);
        Self { buckets: buckets.clone(), scope, offset: buckets.now() }
    }
}

impl StateStore for ClientStore {
    type Key = BucketKey;

    fn measure_and_replace<T, F, E>(&self, key: &BucketKey, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        self.buckets.update(key.client, self.scope, |full_at| {
            // A time from before this limiter began, such as a new bucket's, means no history.
            let current = full_at.checked_sub(self.offset).map(Nanos::new);
            let (outcome, next) = decide(current)?;
            *full_at = next.as_u64() + self.offset;
            Ok(outcome)
        })
    }
}
