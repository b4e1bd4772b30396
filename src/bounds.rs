//! Sizes and times that both legs share.

use std::time::Duration;

/// The largest request head that is accepted.
pub const MAX_HEAD: usize = 64 * 1024;

/// Streams on one HTTP/2 connection, on either leg.
pub const MAX_STREAMS: u32 = 250;

/// Room is reserved for a body of up to this size. A larger one is a large transfer.
pub const SMALL_MESSAGE: u64 = 64 * 1024;

/// What one body may have waiting to be written. HTTP/1 also reads heads into this much.
pub const SEND_BUFFER: usize = MAX_HEAD;

/// How much is read and dropped of what a client still sends after it has been answered.
pub const LINGER_BYTES: u64 = 32 * 1024 * 1024;
/// How long that reading may go on.
pub const LINGER_TIME: Duration = Duration::from_secs(10);
