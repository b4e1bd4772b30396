//! Logs and metrics. A request reaches both through its [`Outcome`] alone.

pub mod health;
pub mod log;
pub mod log_queue;
mod metrics;
mod notice;
mod outcome;
mod unsealed;

pub use metrics::{GaugeGuard, METRICS, MetricsFormat, Validity};
pub use notice::Notice;
pub use outcome::{DISCOVERED_ROUTE, NO_ROUTE, Outcome, RouteTelemetry};
pub use unsealed::{AnswerHead, CredentialOwner};
