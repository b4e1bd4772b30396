//! Rate and concurrency limits.

mod buckets;
mod rate;
mod redis_client;
mod redis_limits;
mod turns;

pub use buckets::Buckets;
pub use rate::RateLimits;
pub use redis_limits::RedisLimits;
pub use turns::{Turn, Turns};
