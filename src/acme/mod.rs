//! Certificates from an ACME CA, by TLS-ALPN-01.

mod cache;
mod error;
mod http;
mod order;
mod renewer;
mod schedule;

pub use cache::CacheError;
pub use renewer::Renewer;
