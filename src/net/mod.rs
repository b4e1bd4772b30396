//! Sockets, TLS, addresses and URLs, for both legs.

pub mod address;
mod crypto;
pub mod descriptor;
mod issuers;
pub mod socket;
pub mod stream;
pub mod url;
pub mod websocket;

pub use crypto::CRYPTO;
pub use issuers::may_issue;
