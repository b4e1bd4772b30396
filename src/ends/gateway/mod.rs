//! An OHTTP gateway beside an unmodified Cashu mint.
//!
//! `server.rs` accepts connections, and `routing.rs` tells their requests apart. `sealed.rs` takes
//! a sealed one to the mint at most once; start there. `state.rs` opens what outlives a restart.

mod admission;
pub(crate) mod api_path;
mod call;
mod fingerprint;
mod info;
mod journal;
mod journal_health;
mod kept;
mod keys;
mod metrics;
mod mint;
mod noting;
mod own_path;
mod refusal;
mod routing;
mod sealed;
mod server;
mod service;
mod state;
mod state_error;
mod state_file;
mod turns;
mod waiting_room;

pub use admission::Limits;
pub use keys::KeyStyle;
pub use mint::Mint;
pub use server::{Holdings, Server, Stop};
pub use service::{Service, Settings};
pub use state::{State, StateLock};
pub use state_error::StateError;
