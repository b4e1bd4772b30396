//! What things are charged, in bytes. `benches/run soak --only mixed` holds these against the
//! memory that is really used.

const KIB: usize = 1024;

/// With TLS state, and hyper's or h2's buffers at their first size.
pub const CONNECTION: usize = 32 * KIB;
pub const PARKED_CONNECTION: usize = 12 * KIB;
pub const HTTP2_STREAM: usize = 12 * KIB;
pub const GATEWAY_CONNECTION: usize = 48 * KIB;
/// What a client can send before it is accepted.
pub const QUEUED_CONNECTION: usize = 64 * KIB;
pub const TUNNEL: usize = 256 * KIB;
pub const TRACKED_CLIENT: usize = 64;

/// Read buffers grow by doubling, up to about this.
pub const MAX_INPUT: usize = 256 * KIB;
/// A socket that the relay has stopped reading, or that takes no more writes.
pub const BLOCKED_SOCKET: usize = 384 * KIB;
/// A body that is not being read: its window or socket buffer, and what was read from that.
pub const BLOCKED_BODY: usize = 512 * KIB;
