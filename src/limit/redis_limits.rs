//! Rate limits shared between replicas through Redis.
//!
//! A request takes from all its buckets in one call of `gcra.lua`. Redis never sees an address
//! (promise 3): [`bucket_name`] is an HMAC, under a key that changes every day.
//!
//! Redis may slow a request by [`TIME_LIMIT`] once. The connection is then given up, and requests
//! meet only the local limits until a background task finds that Redis is back.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use redis::{RedisError, RedisResult, Script, Value, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use super::redis_client::dial;
use crate::{
    client_id::Client,
    config::{Rate, Redis},
    failure::{Failure, RateScope},
    telemetry::METRICS,
};

const TIME_LIMIT: Duration = Duration::from_millis(50);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_EVERY: Duration = Duration::from_millis(500);
/// How often the connection is probed. Hosted servers close idle connections, and a silent
/// failover should not cost a request.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// Bucket names change this often, which also starts every shared bucket afresh.
const KEY_PERIOD_SECONDS: u64 = 24 * 3600;

pub struct RedisLimits {
    pub settings: Redis,
    secret: hmac::Key,
    script: Script,
    /// The connection that all requests share; `None` while Redis is left out.
    connection: Mutex<Option<Arc<MultiplexedConnection>>>,
    /// Held by the one task that replaces a closed connection.
    redialling: tokio::sync::Mutex<()>,
}

/// One limit that a request counts against.
pub struct Charge {
    pub scope: RateScope,
    /// The client or network whose bucket it is; `None` for the bucket of the whole route.
    pub client: Option<Client>,
    pub rate: Rate,
}

/// Why limits cannot be shared.
#[derive(Debug, thiserror::Error)]
pub enum RedisLimitsError {
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error(
        "this is a node of a Redis Cluster, which is not supported; \
         use a server with cluster mode off"
    )]
    Cluster,
    #[error(
        "this is a Redis Sentinel, which is not supported; \
         use an address that always leads to the primary"
    )]
    Sentinel,
    #[error(transparent)]
    Request(RedisError),
}

/// A bucket in Redis, and its limit.
struct Bucket {
    name: String,
    /// The time that one request uses up.
    interval: Duration,
    burst: u32,
    scope: RateScope,
}

/// What Redis says of a request.
enum RedisAnswer {
    Allowed,
    Refused(Failure),
}

impl RedisLimits {
    pub fn new(settings: &Redis) -> Self {
        Self {
            settings: settings.clone(),
            secret: hmac::Key::new(hmac::HMAC_SHA256, &settings.secret),
            script: Script::new(include_str!("gcra.lua")),
            connection: Mutex::default(),
            redialling: tokio::sync::Mutex::default(),
        }
    }

    /// Waits for the first attempt to connect, so that a new replica starts with shared limits.
    pub async fn start(settings: &Redis) -> Arc<Self> {
        let shared = Arc::new(Self::new(settings));
        if let Err(cause) = shared.connect().await {
            shared.fall_back(&cause);
        }
        tokio::spawn(keep_alive(Arc::downgrade(&shared)));
        shared
    }

    /// Takes a request from the bucket of each charge in turn, in one trip to Redis. If Redis is
    /// slow or gone, the request passes.
    pub async fn check(
        self: &Arc<Self>,
        route: &str,
        charges: impl Iterator<Item = Charge>,
    ) -> Result<(), Failure> {
        let Some(mut used) = self.current_connection() else { return Ok(()) };
        let buckets = self.buckets_for(route, charges);
        if buckets.is_empty() {
            return Ok(());
        }
        match within(TIME_LIMIT, self.take_or_redial(&mut used, &buckets)).await {
            Ok(RedisAnswer::Allowed) => Ok(()),
            Ok(RedisAnswer::Refused(failure)) => Err(failure),
            Err(cause) => {
                self.drop_connection(&used, &cause);
                Ok(())
            }
        }
    }

    /// Opens a connection, and puts it to use once it has proved to work.
    pub async fn connect(&self) -> Result<(), RedisLimitsError> {
        let mut connection = within(CONNECT_TIMEOUT, dial(&self.settings)).await?;
        check_mode(&mut connection).await?;
        within(CONNECT_TIMEOUT, self.script.load_async(&mut connection)).await?;
        // Redis is back only when it does the real work in time.
        within(TIME_LIMIT, self.take(&connection, &[Bucket::probe()])).await?;
        *self.connection.lock() = Some(Arc::new(connection));
        METRICS.redis_up.get_or_create(&[]).set(1);
        Ok(())
    }

    fn current_connection(&self) -> Option<Arc<MultiplexedConnection>> {
        self.connection.lock().clone()
    }

    fn buckets_for(&self, route: &str, charges: impl Iterator<Item = Charge>) -> Vec<Bucket> {
        let now = SystemTime::now();
        let buckets = charges.map(|charge| Bucket {
            name: bucket_name(&self.secret, now, route, charge.client, charge.rate),
            interval: charge.rate.interval(),
            burst: charge.rate.burst.get(),
            scope: charge.scope,
        });
        buckets.collect()
    }

    /// Like `take`, but tries once more if the connection was closed: a server that closed an idle
    /// connection is not down. `used` is left as the connection that was tried last.
    async fn take_or_redial(
        &self,
        used: &mut Arc<MultiplexedConnection>,
        buckets: &[Bucket],
    ) -> RedisResult<RedisAnswer> {
        let error = match self.take(used, buckets).await {
            Err(error) if error.is_connection_dropped() => error,
            result => return result,
        };
        // One request dials for all. The others wait here, and then find the new connection.
        let _alone = self.redialling.lock().await;
        let Some(current) = self.current_connection() else { return Err(error) };
        if Arc::ptr_eq(&current, used) {
            *used = Arc::new(dial(&self.settings).await?);
            *self.connection.lock() = Some(used.clone());
        } else {
            *used = current;
        }
        self.take(used, buckets).await
    }

    /// Takes one request from each bucket, and stops at the first that is empty.
    async fn take(
        &self,
        connection: &MultiplexedConnection,
        buckets: &[Bucket],
    ) -> RedisResult<RedisAnswer> {
        let mut call = self.script.prepare_invoke();
        for bucket in buckets {
            let interval_micros = bucket.interval.as_secs_f64() * 1e6;
            call.key(&bucket.name).arg(interval_micros).arg(bucket.burst);
        }
        // This loads the script again if Redis has lost it.
        let (number, wait_micros): (usize, u64) =
            call.invoke_async(&mut connection.clone()).await?;
        // The script numbers the buckets from 1, and gives 0 if none is empty.
        let Some(empty) = number.checked_sub(1).and_then(|index| buckets.get(index)) else {
            return Ok(RedisAnswer::Allowed);
        };
        let wait = Duration::from_micros(wait_micros);
        Ok(RedisAnswer::Refused(Failure::RateLimited { limit: empty.scope, wait }))
    }

    /// Stops using a connection that failed. Of all the requests that see it fail, only the first
    /// finds it still in place, and reports it.
    fn drop_connection(
        self: &Arc<Self>,
        used: &Arc<MultiplexedConnection>,
        cause: &RedisLimitsError,
    ) {
        let removed = self.connection.lock().take_if(|current| Arc::ptr_eq(current, used));
        if removed.is_some() {
            self.fall_back(cause);
        }
    }

    /// Reports that Redis is left out, and starts trying to reach it again.
    fn fall_back(self: &Arc<Self>, cause: &RedisLimitsError) {
        tracing::warn!(
            cause = cause.to_string(),
            "Redis is slow or gone; each replica limits on its own until it is back"
        );
        METRICS.redis_up.get_or_create(&[]).set(0);
        METRICS.redis_failures.inc();
        tokio::spawn(reconnect(Arc::downgrade(self)));
    }
}

impl Bucket {
    /// A bucket that is there only to show that Redis works.
    fn probe() -> Self {
        Self {
            name: "oblivious-relay:probe".into(),
            interval: Duration::from_millis(1),
            burst: 1,
            scope: RateScope::PerRoute,
        }
    }
}

/// Probes the connection at every [`HEARTBEAT`], until the limits are dropped.
async fn keep_alive(shared: Weak<RedisLimits>) {
    loop {
        sleep(HEARTBEAT).await;
        let Some(shared) = shared.upgrade() else { return };
        let Some(mut used) = shared.current_connection() else { continue };
        let probe = [Bucket::probe()];
        let beat = shared.take_or_redial(&mut used, &probe);
        if let Err(cause) = within(CONNECT_TIMEOUT, beat).await {
            shared.drop_connection(&used, &cause);
        }
    }
}

async fn reconnect(shared: Weak<RedisLimits>) {
    loop {
        sleep(RECONNECT_EVERY).await;
        let Some(shared) = shared.upgrade() else { return };
        if shared.connect().await.is_ok() {
            tracing::info!("Redis is back; limits are shared again");
            return;
        }
    }
}

/// Refuses a node of a cluster, and a sentinel.
async fn check_mode(connection: &mut MultiplexedConnection) -> Result<(), RedisLimitsError> {
    // HELLO needs no permission. A server that lacks it is taken for a plain one.
    let command = redis::cmd("HELLO");
    let hello: HashMap<String, Value> =
        within(CONNECT_TIMEOUT, command.query_async(connection)).await.unwrap_or_default();
    match hello.get("mode") {
        Some(Value::BulkString(mode)) if mode == b"cluster" => Err(RedisLimitsError::Cluster),
        Some(Value::BulkString(mode)) if mode == b"sentinel" => Err(RedisLimitsError::Sentinel),
        _ => Ok(()),
    }
}

/// Runs `work` with a time limit.
async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> Result<T, RedisLimitsError> {
    let Ok(result) = timeout(limit, work).await else {
        return Err(RedisLimitsError::Timeout(limit));
    };
    match result {
        Ok(value) => Ok(value),
        Err(error) if error.is_cluster_error() => Err(RedisLimitsError::Cluster),
        Err(error) => Err(RedisLimitsError::Request(error)),
    }
}

/// The name of a bucket in Redis. Replicas with the same secret arrive at the same name, and
/// without the secret it tells nothing of the client or the route.
fn bucket_name(
    secret: &hmac::Key,
    now: SystemTime,
    route: &str,
    client: Option<Client>,
    rate: Rate,
) -> String {
    let period = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / KEY_PERIOD_SECONDS;
    let period_secret = hmac::sign(secret, &period.to_be_bytes());
    let key = hmac::Key::new(hmac::HMAC_SHA256, period_secret.as_ref());

    let scope = format!("{rate} {} {route}", rate.burst);
    let kind = if client.is_some() { "client" } else { "route" };
    let tag = match client {
        Some(client) => client.sign(&key, scope.as_bytes()),
        None => hmac::sign(&key, scope.as_bytes()),
    };
    format!("oblivious-relay:{kind}:{}", BASE64_URL_SAFE_NO_PAD.encode(&tag.as_ref()[..16]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_name_depends_on_secret_period_route_and_client() {
        let one = std::num::NonZeroU32::MIN;
        let rate = Rate { count: one, period: Duration::from_secs(1), burst: one };
        let name = |secret: &[u8], seconds, route, client| {
            let secret = hmac::Key::new(hmac::HMAC_SHA256, secret);
            let now = UNIX_EPOCH + Duration::from_secs(seconds);
            bucket_name(&secret, now, route, Some(Client::numbered(client)), rate)
        };
        let base = name(b"secret", 0, "a", 1);
        assert_eq!(base, name(b"secret", KEY_PERIOD_SECONDS - 1, "a", 1));
        assert_ne!(base, name(b"secret", KEY_PERIOD_SECONDS, "a", 1));
        assert_ne!(base, name(b"other", 0, "a", 1));
        assert_ne!(base, name(b"secret", 0, "b", 1));
        assert_ne!(base, name(b"secret", 0, "a", 2));
    }
}
