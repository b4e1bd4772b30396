//! What the relay knows of gateways: mints, purposes, keys, tokens and discovery.
//! No client's address or request head gets here.

pub(crate) mod cached;
mod configured;
mod discovery;
mod discovery_table;
mod documents;
mod endpoint;
pub(crate) mod freshness;
mod google;
pub(crate) mod key_configs;
mod lookup;
pub(crate) mod mint;
mod parameter;
pub(crate) mod purposes;
mod resource;

pub use configured::Gateway;
pub use discovery::Discovery;
pub use documents::Document;
#[cfg(feature = "ends")]
pub use documents::{KEYS_TYPE, STATEMENT_TYPE};
pub use endpoint::{Endpoint, RouteFields};
pub use parameter::Parameter;
pub use resource::GatewayResource;
