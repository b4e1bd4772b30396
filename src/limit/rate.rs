//! One route's rate limits: governor's GCRA, over the shared table of buckets.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use governor::{
    NotUntil, Quota, RateLimiter,
    clock::{Clock, MonotonicClock},
    middleware::NoOpMiddleware,
    nanos::Nanos,
    state::{InMemoryState, StateStore},
};

use super::{Buckets, SharedLimits, shares::NETWORK_MULTIPLE};
use crate::{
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
    limiter: Arc<RateLimiter<S::Key, S, MonotonicClock, NoOpMiddleware<std::time::Instant>>>,
}

impl RateLimits {
    /// A limit that `previous` had at the same rate keeps its buckets.
    pub fn new(
        limits: &RouteLimits,
        buckets: &Arc<Buckets>,
        previous: Option<&RateLimits>,
    ) -> Self {
        Self {
            per_client: limits.per_client.map(|rate| {
                Limit::new(rate, previous.and_then(|old| old.per_client.as_ref()), || {
                    ClientStore::new(buckets)
                })
            }),
            per_network: limits.per_route.map(|rate| {
                Limit::new(
                    network_share(rate),
                    previous.and_then(|old| old.per_network.as_ref()),
                    || ClientStore::new(buckets),
                )
            }),
            per_route: limits.per_route.map(|rate| {
                Limit::new(
                    rate,
                    previous.and_then(|old| old.per_route.as_ref()),
                    InMemoryState::default,
                )
            }),
        }
    }

    /// The client's own limit comes first, so that a flood does not use up the route's.
    pub fn check_local(&self, client: Client) -> Result<(), Failure> {
        let refuse = |limit| {
            move |until: NotUntil<_>| Failure::RateLimited {
                limit,
                wait: until.wait_time_from(MonotonicClock.now()),
            }
        };
        if let Some(limit) = &self.per_client {
            limit.limiter.check_key(&BucketKey(client)).map_err(refuse(RateScope::PerClient))?;
        }
        if let Some(limit) = &self.per_network {
            limit
                .limiter
                .check_key(&BucketKey(client.network()))
                .map_err(refuse(RateScope::PerRoute))?;
        }
        if let Some(limit) = &self.per_route {
            limit.limiter.check().map_err(refuse(RateScope::PerRoute))?;
        }
        Ok(())
    }

    pub async fn check_shared(
        &self,
        shared: &Arc<SharedLimits>,
        route: &str,
        client: Client,
    ) -> Result<(), Failure> {
        let buckets = [
            self.per_client.as_ref().map(|limit| (RateScope::PerClient, Some(client), limit.rate)),
            self.per_network
                .as_ref()
                .map(|limit| (RateScope::PerRoute, Some(client.network()), limit.rate)),
            self.per_route.as_ref().map(|limit| (RateScope::PerRoute, None, limit.rate)),
        ];
        shared.check(route, buckets.into_iter().flatten()).await
    }
}

fn network_share(rate: Rate) -> Rate {
    let (multiple, burst) = (NETWORK_MULTIPLE as u32, rate.burst.get());
    let burst = NonZeroU32::new(burst - burst / (multiple + 1)).unwrap_or(rate.burst);
    Rate { period: rate.period * (multiple + 1) / multiple, burst, ..rate }
}

impl<S: StateStore> Limit<S> {
    fn new(rate: Rate, previous: Option<&Self>, store: impl FnOnce() -> S) -> Self {
        if let Some(previous) = previous.filter(|previous| previous.rate == rate) {
            return Self { rate, limiter: previous.limiter.clone() };
        }
        let quota = Quota::with_period(rate.interval().max(Duration::from_nanos(1)));
        let quota = quota.unwrap_or(Quota::per_second(rate.count)).allow_burst(rate.burst);
        Self { rate, limiter: Arc::new(RateLimiter::new(quota, store(), MonotonicClock)) }
    }
}

/// governor asks for a key that can be hashed, but leaves the hashing to the store.
#[derive(Clone, PartialEq, Eq)]
struct BucketKey(Client);

/// Feeds a hasher nothing, since one that the caller chooses could record the address.
impl std::hash::Hash for BucketKey {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

struct ClientStore {
    buckets: Arc<Buckets>,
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
        self.buckets.update(key.0, self.scope, |full_at| {
            let (outcome, next) = decide(full_at.checked_sub(self.offset).map(Nanos::new))?;
            *full_at = next.as_u64() + self.offset;
            Ok(outcome)
        })
    }
}
