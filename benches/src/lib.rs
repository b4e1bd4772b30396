//! What the benchmark and the soak test share: clients, gateways, and the servers' processes.

pub mod client;
pub mod gateway;
pub mod job;
pub mod latency;
pub mod process;
pub mod report;
pub mod workspace;
