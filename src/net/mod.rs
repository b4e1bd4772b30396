//! Sockets, TLS, addresses and URLs, for both legs.

pub mod address;
mod crypto;
mod issuers;
pub mod kernel_socket;
pub mod socket;
pub mod stream;
pub mod url;
pub mod websocket;

pub use crypto::CRYPTO;
pub use issuers::may_issue;
