//! Rate and concurrency limits.

mod buckets;
mod permits;
mod rate;
mod redis_client;
mod shared;
mod turns;

pub use buckets::Buckets;
pub use permits::{Permit, Permits};
pub use rate::RateLimits;
pub use shared::SharedLimits;
pub use turns::{Turn, Turns};
