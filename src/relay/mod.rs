//! One request: find its route, admit it, and pass it on. Start at `admission.rs`.

mod admission;
mod cors;
mod date;
mod delivery;
mod exchange;
mod front_page;
mod gateway_body;
pub(crate) mod headers;
mod health;
mod host_path_map;
mod local;
mod policy;
mod request_kind;
mod response_body;
mod route;
mod route_table;
mod service;
mod tunnel;
pub(crate) mod wallet_url;

pub use admission::{Admission, RequestContext};
pub use response_body::ResponseBody;
pub use service::Relay;
pub use tunnel::Tunnel;
