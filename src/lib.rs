//! An Oblivious HTTP (RFC 9458) relay.
//!
//! The product is the `oblivious-relay` command; [`run`] is its entry point.
//! `docs/architecture.md` maps the modules.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr, clippy::dbg_macro)]
// Plain before short. `clippy.toml` has the thresholds.
#![warn(clippy::fn_params_excessive_bools, clippy::match_bool, clippy::option_option)]
#![warn(clippy::manual_let_else, clippy::redundant_else, clippy::too_many_lines)]
#![warn(clippy::map_unwrap_or, clippy::semicolon_if_nothing_returned)]

mod acme;
#[cfg(feature = "ends")]
mod audit;
mod body;
mod bounds;
mod capacity;
mod certificates;
mod cli;
mod client_id;
mod config;
mod destination;
#[cfg(feature = "ends")]
mod ends;
mod failure;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod header_value;
mod limit;
mod net;
mod permits;
mod private_file;
mod relay;
mod server;
mod telemetry;
mod upstream;

pub use cli::run;
