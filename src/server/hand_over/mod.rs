//! Replacing a running `serve` or `gateway` with the binary that is now on disk, on SIGUSR2.
//!
//! 1. The old process starts a successor with its own arguments. The successor's standard input is
//!    a socket, in which the old process's listeners wait, each under a name.
//! 2. The successor takes those that its settings name, binds any others, and does all else that
//!    can fail. Then it says that it is ready, and waits.
//! 3. The old process tells it to go ahead, and stops accepting.
//!
//! The listeners are never closed, so no connection is refused. Before step 3 the successor accepts
//! nothing, so it can fail, or be killed, at no cost to any client.
//!
//! The two processes are of different releases. So the variable, the messages in `channel.rs` and
//! the descriptors' names must stay as they are.

mod activation;
mod channel;
mod inheritance;
mod successor;

pub use inheritance::{ACTIVATED, Descriptors};
pub use successor::{Attempt, LAST_PROBES, Upgrades, detach};

/// Set for a successor, to say that its standard input leads to the process that it replaces.
const SUCCESSOR_VARIABLE: &str = "OBLIVIOUS_RELAY_IS_SUCCESSOR";
