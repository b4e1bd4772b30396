//! The parties on either side of a relay. Only this module touches HPKE, and only the command
//! line uses it.

pub mod date;
pub mod encapsulation;
pub mod gateway;
mod http_server;
pub mod identity;
pub mod message;
mod mint_info;
pub mod printable;
pub mod sealing;
pub mod toy_mint;
#[cfg(test)]
mod vectors;
pub mod wrap;
