//! `limits.max_memory`, held against the memory that is really in use.
//!
//! Nothing is counted as bytes are read or written. Instead, a [`ConnectionClaim`] lists each
//! connection in the ledger, and a [`RequestClaim`] each request on it. They say whose it is and
//! what it is doing. One thread then does this in turns, more often the less room there is:
//!
//! 1. `monitor.rs` measures the process and the buffers of those sockets.
//! 2. `pressure.rs` says which steps that figure calls for, and how many requests fit. The monitor
//!    publishes both in `ledger.rs`, where the workers read them.
//! 3. `survey.rs` says of each connection and request which step, if any, may take it.
//! 4. `shedding.rs` chooses among those, starting with the network that holds most.
//! 5. `relief.rs` shrinks buffers, and gives up what was chosen.
//!
//! So as memory runs short, large transfers slow down first. Then idle connections are closed, and
//! then what its own client has stalled is cut. Heads and transfers that still move are cut last.
//! A new request that does not fit gets a 503 before the gateway has seen any of it. A request that
//! was delivered whole is never given up, nor is its connection, unless its answer is larger than
//! `SMALL_ANSWER` and waits for the client.
//!
//! A *network* is a group of neighbouring client addresses, and a `Holder` names a client and its
//! network. `ledger.rs` defines *short* and *full*, and `wire/descriptor.rs` *slowed* and
//! *squeezed*.

mod connection;
mod connection_claim;
mod ledger;
mod monitor;
mod pressure;
mod relief;
mod request_claim;
mod shedding;
mod survey;

pub use connection_claim::ConnectionClaim;
pub use ledger::LEDGER;
pub use monitor::start_monitor;
pub use request_claim::RequestClaim;
