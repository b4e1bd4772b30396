//! The process: listeners, connections, reload and shutdown.

mod admin;
mod bind;
mod connection;
mod deadline;
mod frame_gate;
mod hand_over;
mod http1;
mod http1_phase;
mod http2;
mod http2_stream;
#[cfg(test)]
mod hyper_assumptions;
mod lifecycle;
mod linger;
mod listener;
mod monitored;
mod reload;
mod request;
mod signals;
mod start_error;
mod state;
mod tls;
mod wake_flag;

pub use hand_over::{Upgrades, detach};
pub use lifecycle::{Running, runtime};
pub use reload::ConfigFile;
pub use start_error::StartError;
use state::{ActiveConfig, Server};
#[cfg(feature = "ends")]
pub use {
    admin::{Admin, Monitored},
    bind::{Role, bind_plain, take_or_bind_plain},
    hand_over::{Attempt, Descriptors, LAST_PROBES},
    listener::accept_with_retry,
    signals::{StopSignals, listen_for},
};
