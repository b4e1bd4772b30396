//! Tests the promises of a whole deployment, by playing a client before it and a gateway behind it.

mod answers;
mod body;
mod client;
mod delivery;
mod fault;
mod requests;
mod run;
mod sides;
mod witness;

pub use client::Client;
pub use run::{Check, run};
pub use witness::Witness;
