//! An HTTP client: resolve, dial, pool, HTTP/1.1 and HTTP/2. It knows nothing of what it carries.

mod buffered;
mod cancel;
mod client;
mod dial;
mod download;
mod egress;
mod happy_eyeballs;
mod http1;
mod http2;
mod idle;
mod open_sockets;
mod ping;
mod pool;
mod pools;
mod read_budget;
mod request_head;
mod resolve;
mod retry;
mod send_error;
mod small_pieces;
mod socks;
mod tls_config;
mod tls_error;
mod upload;
mod verifier;

pub use buffered::BufferedResponse;
pub use client::{AGENT, Connector, Upstream};
#[cfg(feature = "ends")]
pub use dial::Offer;
pub use download::Download;
pub use pools::Pools;
pub use request_head::RequestHead;
pub use upload::Upload;
