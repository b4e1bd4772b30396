//! The real binary, over real sockets on loopback. A file for each behaviour.

#![expect(clippy::disallowed_methods, reason = "mocks accept connections, and see who made them")]

mod support;

mod acme;
mod activation;
#[cfg(feature = "ends")]
mod audit;
mod cancels;
mod capacity;
mod certificates;
mod clients;
mod commands;
mod config_files;
mod config_slips;
mod credentials;
mod discovery;
mod documents;
mod encryption;
mod examples;
mod fair_shares;
mod framing;
mod front_page;
#[cfg(feature = "ends")]
mod gateway_collects;
#[cfg(feature = "ends")]
mod gateway_command;
mod gateway_connections;
mod gateway_faults;
#[cfg(feature = "ends")]
mod gateway_neighbours;
#[cfg(feature = "ends")]
mod gateway_replays;
#[cfg(feature = "ends")]
mod gateway_turns;
#[cfg(feature = "ends")]
mod gateway_upgrade;
mod google;
mod keys;
mod limits;
mod listeners;
mod log;
mod man_pages;
mod metrics;
mod mints;
mod pem_files;
#[cfg(feature = "ends")]
mod probe;
mod promise_files;
mod promises;
mod proxies;
mod redirects;
mod redis;
mod reload;
mod requests;
mod sharing;
mod shipped_configs;
mod shutdown;
mod status;
mod tunnels;
mod turns;
mod upgrade;
#[cfg(feature = "ends")]
mod wrap;
#[cfg(feature = "ends")]
mod wrap_collects;
#[cfg(feature = "ends")]
mod wrap_process;
#[cfg(feature = "ends")]
mod wrap_trust;
