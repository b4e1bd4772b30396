//! Rate and concurrency limits.

mod buckets;
mod connections;
mod rate;
mod shared;
mod slots;

pub use buckets::Buckets;
pub use connections::{ClientConnection, ConnectionsPerClient, fit_to_descriptors};
pub use rate::RateLimits;
pub use shared::SharedLimits;
pub use slots::{Slot, Slots};
