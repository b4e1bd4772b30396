//! Bodies on both legs, which end only when their sender ended them, and how far each has got.

mod incoming;
pub mod progress;
pub mod recv_queue;
pub mod sender;
pub mod window;

pub use incoming::{IncomingBody, Truncated};
