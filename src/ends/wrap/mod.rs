//! Runs an unmodified program with its HTTP requests sealed and sent through a relay.
//!
//! `launch.rs` starts a proxy in a process of its own, confines itself, and then becomes the
//! program. In the proxy's process (`companion.rs`), `proxy.rs` reads the program's requests, and
//! `sealer.rs` sends each to a key that `verifier.rs` has accepted. `tries.rs` says which relay is
//! tried when.

mod authority;
mod call;
mod companion;
mod companion_error;
mod confinement;
mod identities;
mod launch;
mod link;
mod own_view;
mod program;
mod proxy;
mod relay;
mod sealer;
mod socket_table;
mod terminal;
mod tries;
mod trouble;
mod tunnel;
mod verifier;

pub use call::mint_of;
pub use companion::{COMPANION_COMMAND, Settings, detach, run_companion};
pub use identities::Identities;
pub use launch::{Confinement, launch};
pub use own_view::OwnView;
pub use relay::Relay;
pub use trouble::{Kind as TroubleKind, Trouble};
pub use verifier::{Verifier, check_clock};
